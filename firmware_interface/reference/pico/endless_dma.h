/* A DMA channel that never runs out. When its count ends, a second channel starts it again. */
#ifndef ENDLESS_DMA_H
#define ENDLESS_DMA_H

#include "hardware/dma.h"

typedef struct {
    uint channel, restarter;
    uint32_t reload; /* what the restarter writes */
    uint64_t done;
} endless_dma;

void endless_claim(endless_dma *dma);

/* Return the settings for transfers of `size` that wait for `dreq`, between two fixed addresses. */
dma_channel_config endless_config(const endless_dma *dma, uint dreq, uint size);

/* Transfer from `from` to `to` without end. One of them may be a ring. */
void endless_stream(endless_dma *dma, dma_channel_config config, volatile void *to,
                    const volatile void *from);

/* Send the same `count` items again and again. */
void endless_repeat(endless_dma *dma, dma_channel_config config, volatile void *to,
                    const void *from, uint32_t count);

/* Return a stream's number of transfers so far. Call this at least once in 2^28 of them. */
uint64_t endless_done(endless_dma *dma);

void endless_stop(endless_dma *dma);

#endif

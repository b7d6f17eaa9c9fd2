#include "endless_dma.h"

enum { LAP = 1 << 28 }; /* transfers between two restarts of a stream */

void endless_claim(endless_dma *dma) {
    dma->channel = dma_claim_unused_channel(true);
    dma->restarter = dma_claim_unused_channel(true);
}

dma_channel_config endless_config(const endless_dma *dma, uint dreq, uint size) {
    dma_channel_config config = dma_channel_get_default_config(dma->channel);
    channel_config_set_transfer_data_size(&config, size);
    channel_config_set_read_increment(&config, false);
    channel_config_set_dreq(&config, dreq);
    channel_config_set_chain_to(&config, dma->restarter);
    return config;
}

static void arm_restarter(endless_dma *dma, volatile void *trigger, uint32_t reload) {
    dma_channel_config config = dma_channel_get_default_config(dma->restarter);
    channel_config_set_read_increment(&config, false);
    channel_config_set_high_priority(&config, true);
    dma->reload = reload;
    dma_channel_configure(dma->restarter, &config, trigger, &dma->reload, 1, false);
}

void endless_stream(endless_dma *dma, dma_channel_config config, volatile void *to,
                    const volatile void *from) {
    arm_restarter(dma, &dma_hw->ch[dma->channel].al1_transfer_count_trig, LAP);
    dma->done = 0;
    __compiler_memory_barrier();
    dma_channel_configure(dma->channel, &config, to, from, LAP, true);
}

void endless_repeat(endless_dma *dma, dma_channel_config config, volatile void *to,
                    const void *from, uint32_t count) {
    arm_restarter(dma, &dma_hw->ch[dma->channel].al3_read_addr_trig, (uintptr_t)from);
    channel_config_set_read_increment(&config, true);
    __compiler_memory_barrier();
    dma_channel_configure(dma->channel, &config, to, from, count, true);
}

/* This reads the count, since a ring's address reads wrongly in a transfer (erratum RP2040-E12). */
uint64_t endless_done(endless_dma *dma) {
    __compiler_memory_barrier();
    uint32_t in_lap = LAP - dma_hw->ch[dma->channel].transfer_count;
    __compiler_memory_barrier();
    return dma->done += (in_lap - (uint32_t)dma->done) & (LAP - 1);
}

void endless_stop(endless_dma *dma) {
    /* Disabled first, or the one could restart the other while it is aborted. */
    hw_clear_bits(&dma_hw->ch[dma->restarter].al1_ctrl, DMA_CH0_CTRL_TRIG_EN_BITS);
    hw_clear_bits(&dma_hw->ch[dma->channel].al1_ctrl, DMA_CH0_CTRL_TRIG_EN_BITS);
    dma_channel_abort(dma->restarter);
    dma_channel_abort(dma->channel);
}

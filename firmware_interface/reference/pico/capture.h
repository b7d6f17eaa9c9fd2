/* Edges and ADC samples on one time base, which PIO and DMA put into rings by themselves.
 *
 * Items are numbered from the start of the run. A ring holds only the latest, so copy what is
 * wanted, and then see by the count that it had not been overwritten.
 */
#ifndef CAPTURE_H
#define CAPTURE_H

#include <stdbool.h>
#include <stdint.h>

#include "settings.h"

enum { TIMER_HZ = 62500000, TICK_NS = 16, SAMPLE_TICKS = 625 };
enum { EDGE_RING = CHANNELS < 3 ? 8192 : 4096 /* as RAM allows */, SAMPLE_RING = 16384 };
/* The code for a conversion that the ADC flags as bad. It is one of the identity's clipped codes. */
enum { BAD_SAMPLE = 0 };

void capture_init(void);

/* Return whether the ADC sees the supply, as on a Pico and not on a Pico W. GP25 must be low. */
bool capture_sees_supply(void);

/* Measure how many ns after its stamp a sample is really taken. Return false if the probe pin is
 * not free. */
bool capture_time_adc(int32_t *lag);

/* Set the time to zero and begin. */
void capture_start(void);

/* Freeze the counts. The rings can still be read. */
void capture_stop(void);

/* Return whether a counter has had to wait for the DMA, which leaves its time wrong. */
bool capture_has_slipped(void);

/* Sample k is stamped k * SAMPLE_TICKS, and every edge before that tick is counted when it is. */
uint64_t capture_sample_count(void);
int16_t capture_sample(uint32_t number);

/* Even edges rise and odd ones fall. The numbers wrap, and so do the times. */
uint32_t capture_edge_count(uint32_t channel);
void capture_copy_edges(uint32_t channel, uint32_t first, uint32_t count, uint32_t *times);

/* Return the number of a channel's first true edge: 1 if its pin was high at the start. */
uint32_t capture_first_edge(uint32_t channel);

#endif

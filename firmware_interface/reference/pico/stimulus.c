/* A first-order delta-sigma stream, which is the best one for a filter of one pole. The pattern
 * holds whole periods and is worked out once; DMA then repeats it. */
#include "stimulus.h"

#include "endless_dma.h"
#include "hardware/pio.h"

#define MACHINES pio1
enum { PLAYER = 0, WORDS = 8192, LEAST_DIVIDER = 8, CYCLES_HZ = 125000000 };
enum { SHARE_BITS = 16, SINE_BITS = 14 }; /* of the fractions */

static_assert(STIMULUS_LOWEST < STIMULUS_HIGHEST, "the stimulus must rise within the ADC's range");

static uint32_t pattern[WORDS];
static uint32_t with_ones[33]; /* words whose ones are evenly spread */
static endless_dma dma;
static tem_stimulus asked, playing;

/* Return the sine, with SINE_BITS bits of fraction, of a phase whose full turn is 2^32. A
 * polynomial of the fifth degree gives it to about 1e-4. */
static int32_t sine(uint32_t phase) {
    const int32_t quarter = 1 << SINE_BITS;
    int32_t x = (int32_t)phase >> 16;
    if (x > quarter) x = 2 * quarter - x;
    if (x < -quarter) x = -2 * quarter - x;
    int32_t square = x * x >> SINE_BITS;
    int32_t factor = 102933 - ((42155 - (4765 * square >> SINE_BITS)) * square >> SINE_BITS);
    return x * factor >> 16;
}

/* Return a voltage as the share of the bits that are ones. */
static int32_t share_of(int64_t microvolts) {
    return (microvolts << SHARE_BITS) / (STIMULUS_HIGH - STIMULUS_LOW);
}

/* Write `periods` of the tone into `words` of the pattern. `owed` carries the rounding error on. */
static void fill(uint32_t words, uint32_t periods, int32_t level, int32_t amplitude) {
    uint32_t step = ((uint64_t)periods << 32) / words, phase = 0, owed = 0;
    for (uint32_t at = 0; at < words; at++, phase += step) {
        int32_t share = level + (amplitude * sine(phase) >> SINE_BITS);
        owed += 32 * MIN(MAX(share, 0), 1 << SHARE_BITS); /* rounding can pass a rail */
        pattern[at] = with_ones[owed >> SHARE_BITS];
        owed &= (1 << SHARE_BITS) - 1;
    }
}

static bool is_in_range(tem_stimulus wanted) {
    int64_t level = wanted.level, amplitude = wanted.amplitude;
    bool fits = level - amplitude >= STIMULUS_LOWEST && level + amplitude <= STIMULUS_HIGHEST;
    bool in_band = wanted.frequency >= STIMULUS_SLOWEST && wanted.frequency <= STIMULUS_FASTEST;
    return fits && (in_band || !amplitude);
}

static bool is_repeat(tem_stimulus wanted) {
    return playing.on && wanted.on && wanted.level == asked.level &&
           wanted.amplitude == asked.amplitude && wanted.frequency == asked.frequency;
}

void stimulus_init(void) {
    for (uint ones = 0; ones <= 32; ones++)
        for (uint bit = 0; bit < 32; bit++)
            with_ones[ones] |= (((bit + 1) * ones + 16) / 32 - (bit * ones + 16) / 32) << bit;
    const uint16_t out = pio_encode_out(pio_pins, 1);
    pio_add_program_at_offset(MACHINES, &(pio_program_t){.instructions = &out, .length = 1}, 0);
    endless_claim(&dma);
    gpio_disable_pulls(STIMULUS_PIN);
    gpio_set_drive_strength(STIMULUS_PIN, GPIO_DRIVE_STRENGTH_12MA); /* the least resistance */
    gpio_set_slew_rate(STIMULUS_PIN, GPIO_SLEW_RATE_FAST);
}

tem_stimulus stimulus_play(tem_stimulus wanted) {
    if (is_repeat(wanted)) return playing;
    /* While the pattern is rewritten the pin floats, and the capacitor holds its voltage. */
    stimulus_off();
    if (!wanted.on || !is_in_range(wanted)) return playing;
    asked = playing = wanted;

    uint32_t divider = LEAST_DIVIDER, words = WORDS, periods = 0;
    if (wanted.amplitude) {
        /* Words a period, times the divider and the frequency. A slow tone needs slower bits. */
        const uint64_t scale = CYCLES_HZ * 1000ull / 32;
        divider = MAX(divider, scale / WORDS / wanted.frequency + 1);
        uint64_t rate = (uint64_t)divider * wanted.frequency;
        periods = WORDS * rate / scale;
        words = (periods * scale + rate / 2) / rate;
        playing.frequency = (periods * scale + divider * words / 2) / (divider * words);
    }
    fill(words, periods, share_of((int64_t)wanted.level - STIMULUS_LOW), share_of(wanted.amplitude));

    pio_sm_config config = pio_get_default_sm_config();
    sm_config_set_wrap(&config, 0, 0);
    sm_config_set_out_pins(&config, STIMULUS_PIN, 1);
    sm_config_set_out_shift(&config, true, true, 32);
    sm_config_set_fifo_join(&config, PIO_FIFO_JOIN_TX);
    sm_config_set_clkdiv_int_frac(&config, divider, 0);
    pio_sm_init(MACHINES, PLAYER, 0, &config);
    pio_sm_set_consecutive_pindirs(MACHINES, PLAYER, STIMULUS_PIN, 1, true);
    uint dreq = pio_get_dreq(MACHINES, PLAYER, true);
    endless_repeat(&dma, endless_config(&dma, dreq, DMA_SIZE_32), &MACHINES->txf[PLAYER], pattern,
                   words);
    pio_sm_set_enabled(MACHINES, PLAYER, true);
    pio_gpio_init(MACHINES, STIMULUS_PIN);
    return playing;
}

void stimulus_off(void) {
    gpio_set_function(STIMULUS_PIN, GPIO_FUNC_NULL);
    pio_sm_set_enabled(MACHINES, PLAYER, false);
    endless_stop(&dma);
    playing = (tem_stimulus){.on = false};
}

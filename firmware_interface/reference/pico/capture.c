/* Stamping edges and pacing the ADC with the PIO's state machines.
 *
 * A stamper counts ticks in its register X, and pushes the count at each edge of its pin. The pacer
 * starts a conversion every SAMPLE_TICKS. DMA moves the stamps and the conversions into rings.
 * The PIO programs are encoded here, since the SDK's assembler would need a second compiler.
 */
#include "capture.h"

#include "endless_dma.h"
#include "hardware/adc.h"
#include "hardware/pio.h"
#include "hardware/structs/busctrl.h"
#include "pico/time.h"

static_assert(CHANNELS >= 1 && CHANNELS <= 3, "PIO has four machines, and one paces the ADC");

/* Machine c stamps channel c. All are in one PIO, so that they can start in the same cycle. */
#define MACHINES pio0
enum { PACER = 3, SAMPLE_CYCLES = 2 * SAMPLE_TICKS, FIRST_ADC_PIN = 26 };

/* The addresses in the instruction memory. */
enum { ROSE, PUSH_ROSE, HIGH, TEST_HIGH, FELL, PUSH_FELL, TO_LOW, LOW, COUNT_LOW };
enum { PACE = COUNT_LOW + 1, PACE_LOAD, PACE_WAIT, TOGGLE, TOGGLE_FLIP, TOGGLE_LOAD, TOGGLE_WAIT };

static uint32_t edge_rings[CHANNELS][EDGE_RING] __aligned(4 * EDGE_RING);
static int16_t sample_ring[SAMPLE_RING] __aligned(2 * SAMPLE_RING);
static endless_dma edge_dma[CHANNELS], sample_dma, pacer_dma;

static void load_programs(void) {
    const uint16_t programs[] = {
        /* On every path each second cycle decrements X, and a jump that X = 0 refuses falls
         * through to the same place. So X counts ticks, and never slips. */
        [ROSE] = pio_encode_jmp_x_dec(PUSH_ROSE),
        [PUSH_ROSE] = pio_encode_in(pio_x, 32),
        [HIGH] = pio_encode_jmp_x_dec(TEST_HIGH),
        [TEST_HIGH] = pio_encode_jmp_pin(HIGH),
        [FELL] = pio_encode_jmp_x_dec(PUSH_FELL),
        [PUSH_FELL] = pio_encode_in(pio_x, 32),
        [TO_LOW] = pio_encode_jmp_x_dec(LOW),
        [LOW] = pio_encode_jmp_pin(ROSE),
        [COUNT_LOW] = pio_encode_jmp_x_dec(LOW),
        /* Pushes Y every OSR + 3 cycles. */
        [PACE] = pio_encode_in(pio_y, 32),
        [PACE_LOAD] = pio_encode_mov(pio_x, pio_osr),
        [PACE_WAIT] = pio_encode_jmp_x_dec(PACE_WAIT),
        /* Toggles a pin every OSR + 4 cycles. */
        [TOGGLE] = pio_encode_mov(pio_pins, pio_y),
        [TOGGLE_FLIP] = pio_encode_mov_not(pio_y, pio_y),
        [TOGGLE_LOAD] = pio_encode_mov(pio_x, pio_osr),
        [TOGGLE_WAIT] = pio_encode_jmp_x_dec(TOGGLE_WAIT),
    };
    const pio_program_t whole = {.instructions = programs, .length = count_of(programs)};
    pio_add_program_at_offset(MACHINES, &whole, 0);
}

static pio_sm_config loop_config(uint first, uint last) {
    pio_sm_config config = pio_get_default_sm_config();
    sm_config_set_wrap(&config, first, last);
    sm_config_set_in_shift(&config, false, true, 32);
    return config;
}

static void load_osr(uint machine, uint32_t value) {
    pio_sm_put(MACHINES, machine, value);
    pio_sm_exec(MACHINES, machine, pio_encode_pull(false, true));
}

static void fill_ring(endless_dma *dma, uint dreq, uint size, void *ring, uint ring_bytes,
                      const volatile void *from) {
    dma_channel_config config = endless_config(dma, dreq, size);
    channel_config_set_write_increment(&config, true);
    channel_config_set_ring(&config, true, __builtin_ctz(ring_bytes));
    channel_config_set_high_priority(&config, true);
    endless_stream(dma, config, ring, from);
}

static void prepare_stamper(uint channel) {
    pio_sm_config config = loop_config(LOW, COUNT_LOW);
    sm_config_set_jmp_pin(&config, FIRST_EDGE_PIN + channel);
    sm_config_set_fifo_join(&config, PIO_FIFO_JOIN_RX);
    pio_sm_init(MACHINES, channel, LOW, &config);
    pio_sm_exec(MACHINES, channel, pio_encode_mov_not(pio_x, pio_null));
    fill_ring(&edge_dma[channel], pio_get_dreq(MACHINES, channel, false), DMA_SIZE_32,
              edge_rings[channel], sizeof edge_rings[channel], &MACHINES->rxf[channel]);
}

/* The ADC's own timer runs on another clock. So the pacer pushes the order to convert, and DMA
 * writes that to the ADC. */
static void prepare_sampler(uint pin) {
    pio_sm_config config = loop_config(PACE, PACE_WAIT);
    pio_sm_init(MACHINES, PACER, PACE, &config);
    adc_select_input(pin - FIRST_ADC_PIN);
    load_osr(PACER, ADC_CS_EN_BITS | ADC_CS_START_ONCE_BITS |
                        (pin - FIRST_ADC_PIN) << ADC_CS_AINSEL_LSB);
    pio_sm_exec(MACHINES, PACER, pio_encode_mov(pio_y, pio_osr));
    load_osr(PACER, SAMPLE_CYCLES - 3);
    adc_fifo_drain();
    fill_ring(&sample_dma, DREQ_ADC, DMA_SIZE_16, sample_ring, sizeof sample_ring, &adc_hw->fifo);
    dma_channel_config orders =
        endless_config(&pacer_dma, pio_get_dreq(MACHINES, PACER, false), DMA_SIZE_32);
    channel_config_set_high_priority(&orders, true);
    endless_stream(&pacer_dma, orders, &adc_hw->cs, &MACHINES->rxf[PACER]);
}

static void release_dma(void) {
    endless_stop(&pacer_dma);
    endless_stop(&sample_dma);
    for (uint channel = 0; channel < CHANNELS; channel++) endless_stop(&edge_dma[channel]);
}

void capture_init(void) {
    busctrl_hw->priority = BUSCTRL_BUS_PRIORITY_DMA_R_BITS | BUSCTRL_BUS_PRIORITY_DMA_W_BITS;
    load_programs();
    for (uint channel = 0; channel < CHANNELS; channel++) {
        gpio_init(FIRST_EDGE_PIN + channel);
        gpio_pull_up(FIRST_EDGE_PIN + channel); /* keeps an open input quiet */
        endless_claim(&edge_dma[channel]);
    }
    endless_claim(&sample_dma);
    endless_claim(&pacer_dma);
    adc_init();
    adc_gpio_init(INPUT_PIN);
    adc_fifo_setup(true, true, 1, true /* with each conversion's error flag */, false);
}

/* GP29 reads a third of the supply, which is 1.8 V or more. On a Pico W a transistor cuts that off
 * while GP25 is low. */
bool capture_sees_supply(void) {
    enum { LEAST = 400 /* codes: 0.32 V */, READINGS = 8 };
    adc_gpio_init(PICO_VSYS_PIN);
    adc_select_input(PICO_VSYS_PIN - FIRST_ADC_PIN);
    sleep_ms(1);
    uint32_t sum = 0;
    for (uint number = 0; number < READINGS; number++) sum += adc_read();
    adc_fifo_drain();
    return sum > READINGS * LEAST;
}

/* The datasheet does not say when in its 2 us a conversion looks at the pin. So the ADC watches a
 * square wave whose rising edge comes one tick later at each sample. At sample SAMPLE_TICKS the
 * edge meets the stamp; the readings then stay high for as many samples as the ADC lags ticks. */
bool capture_time_adc(int32_t *lag) {
    enum { TOGGLER = 0, FIRST = SAMPLE_TICKS - 100, LAST = SAMPLE_TICKS + 190, SWING = 3500 };
    /* The probe's edge leaves a cycle late, and an event is stamped three cycles late on average:
     * two in the pin's synchroniser, and half a tick. */
    enum { PATH_NS = 32 };
    pio_sm_config config = loop_config(TOGGLE, TOGGLE_WAIT);
    sm_config_set_out_pins(&config, PROBE_PIN, 1);
    pio_sm_init(MACHINES, TOGGLER, TOGGLE, &config);
    pio_sm_set_consecutive_pindirs(MACHINES, TOGGLER, PROBE_PIN, 1, true);
    pio_gpio_init(MACHINES, PROBE_PIN);
    pio_sm_exec(MACHINES, TOGGLER, pio_encode_mov_not(pio_y, pio_null));
    load_osr(TOGGLER, SAMPLE_CYCLES / 2 + 1 - 4);
    prepare_sampler(PROBE_PIN);
    pio_enable_sm_mask_in_sync(MACHINES, 1 << PACER | 1 << TOGGLER);
    sleep_us((LAST + 10) * SAMPLE_TICKS * TICK_NS / 1000);
    capture_stop();
    adc_gpio_init(PROBE_PIN);

    /* A bad conversion takes the value before it, which costs a tick at most. */
    for (uint number = 1; number <= LAST; number++)
        if (sample_ring[number] & ADC_FIFO_ERR_BITS) sample_ring[number] = sample_ring[number - 1];
    /* An edge that is a whole period late is the next sample's, so the window begins a lap on. */
    int32_t high = sample_ring[FIRST], low = sample_ring[LAST], sum = 0;
    if (capture_sample_count() <= LAST || high - low < SWING) return false;
    for (uint number = FIRST; number < LAST; number++) sum += sample_ring[number] - low;
    int32_t stays_high = sum * TICK_NS / (high - low) - TICK_NS / 2;
    *lag = stays_high - (SAMPLE_TICKS + 1 - FIRST) * TICK_NS + PATH_NS;
    return true;
}

void capture_start(void) {
    capture_stop();
    release_dma();
    for (uint channel = 0; channel < CHANNELS; channel++) prepare_stamper(channel);
    prepare_sampler(INPUT_PIN);
    pio_enable_sm_mask_in_sync(MACHINES, 1 << PACER | ((1 << CHANNELS) - 1));
    busy_wait_us_32(3); /* for capture_first_edge() */
}

void capture_stop(void) {
    pio_set_sm_mask_enabled(MACHINES, 0xF, false);
    busy_wait_us_32(5); /* for the last conversion, and for the FIFOs to drain */
}

bool capture_has_slipped(void) { return MACHINES->fdebug & PIO_FDEBUG_RXSTALL_BITS; }

uint64_t capture_sample_count(void) { return endless_done(&sample_dma); }

int16_t capture_sample(uint32_t number) {
    int16_t code = sample_ring[number % SAMPLE_RING];
    return code & ADC_FIFO_ERR_BITS ? BAD_SAMPLE : code;
}

uint32_t capture_edge_count(uint32_t channel) { return endless_done(&edge_dma[channel]); }

void capture_copy_edges(uint32_t channel, uint32_t first, uint32_t count, uint32_t *times) {
    /* X starts at ~0, and is decremented once more before it is pushed. */
    while (count--) *times++ = ~edge_rings[channel][first++ % EDGE_RING] - 1;
}

/* The program starts in its low state, so it takes a high pin for an edge at tick 0. */
uint32_t capture_first_edge(uint32_t channel) {
    uint32_t time = 1;
    if (capture_edge_count(channel)) capture_copy_edges(channel, 0, 1, &time);
    return time == 0;
}

/* A bench on a Raspberry Pi Pico: it stamps edges, samples the input and plays a stimulus.
 * docs/firmware.md has the wiring.
 *
 * PIO and DMA fill the rings. This loop empties them into frames as far as USB has room, and never
 * waits. What a ring loses meanwhile is known from its count, however long the host stays away.
 */
#include <stdio.h>

#include "capture.h"
#include "hardware/gpio.h"
#include "hardware/sync.h"
#include "pico/time.h"
#include "pico/unique_id.h"
#include "settings.h"
#include "stimulus.h"
#include "tem_link.h"
#include "usb.h"

static_assert(INPUT_HIGH > INPUT_LOW, "the input must rise with the ADC's pin");

enum { HEARTBEAT = TIMER_HZ / 100, STALE = 10 * TIMER_HZ }; /* ticks */
enum { BATCH = 64, FRAME_SAMPLES = 400 };
/* The bytes of room that each job needs: more than it sends at a time. As USB's buffer fills, the
 * reference gives way first, and commands last. */
enum { ROOM_FOR_SAMPLES = 12000, ROOM_FOR_EDGES = 8000, ROOM_FOR_COMMANDS = 2000 };

static tem_link link;
/* The ADC's lag in ticks. It is added to the samples' stamps and not stated in the identity, so
 * every host has them on time, and a reboot that measures another lag leaves the identity alone. */
static uint32_t sample_lag;

static struct {
    bool stopping;
    uint64_t settled; /* every edge before this tick has been forwarded or dropped */
    uint64_t last_beat;
    uint32_t next_edge[CHANNELS];
    uint64_t next_sample;
    bool skipped; /* the rings were emptied, and the host is yet to hear of it */
    uint64_t dropped;
} run;

/* Time the ADC, and return the board's identity as TOML text. */
static const char *describe(bool has_radio) {
    static char text[700];
    char serial[2 * PICO_UNIQUE_BOARD_ID_SIZE_BYTES + 1];
    pico_get_unique_board_id_string(serial, sizeof serial);
    int32_t lag = 1000, lag_uncertainty = 600; /* ns: anywhere in the conversion */
    if (capture_time_adc(&lag)) lag_uncertainty = 50;
    sample_lag = (MAX(lag, 0) + TICK_NS / 2) / TICK_NS;
    const long long picovolts_a_code = (INPUT_HIGH - INPUT_LOW) * 1000000ll / 4096;
    snprintf(text, sizeof text,
             "name = \"%s\"\nserial = \"%s\"\ntimer_hz = %d\nchannels = %d\n"
             "[reference]\nperiod = %d\nscale = %llde-12\noffset = %de-6\n"
             "delay = 0\ndelay_uncertainty = %lde-9\nnoise = %llde-12\n"
             /* Erratum RP2040-E11, as it is measured on chips. */
             "wide_codes = [511, 1535, 2559, 3583]\nextra_width = 9\nclipped_codes = [0, 4095]\n"
             "[stimulus]\nlowest = %de-6\nhighest = %de-6\nslowest = %de-3\nfastest = %de-3\n",
             has_radio ? "Pico W" : "Pico", *SERIAL ? SERIAL : serial, TIMER_HZ, CHANNELS,
             SAMPLE_TICKS, picovolts_a_code, INPUT_LOW, lag_uncertainty, 2 * picovolts_a_code,
             STIMULUS_LOWEST, STIMULUS_HIGHEST, STIMULUS_SLOWEST, STIMULUS_FASTEST);
    return text;
}

static void start(void) {
    run = (typeof(run)){0};
    capture_start();
    for (uint channel = 0; channel < CHANNELS; channel++)
        run.next_edge[channel] = capture_first_edge(channel);
}

/* Return a tick before which every edge is in its ring. After STOP, all of them are before it. */
static uint64_t captured_until(void) {
    uint64_t samples = capture_sample_count();
    if (run.stopping) return (samples + 1) * SAMPLE_TICKS;
    return samples ? (samples - 1) * SAMPLE_TICKS : 0;
}

static bool is_event(uint32_t edge) { return EDGES == BOTH || (edge & 1) == (EDGES == FALLING); }

/* Give up all that the rings hold, so that the loss is one gap for all channels. */
static void drop_edges(void) {
    run.settled = captured_until();
    run.skipped = true;
    for (uint channel = 0; channel < CHANNELS; channel++) {
        uint32_t first = run.next_edge[channel], count = capture_edge_count(channel) - first;
        run.dropped += EDGES == BOTH ? count : (count + is_event(first)) / 2;
        run.next_edge[channel] += count;
    }
}

static bool has_overrun(void) {
    bool overrun = false;
    for (uint channel = 0; channel < CHANNELS; channel++)
        overrun |= capture_edge_count(channel) - run.next_edge[channel] > EDGE_RING - BATCH;
    return overrun;
}

static void beat(void) { tem_heartbeat64(&link, run.last_beat = run.settled); }

/* Forward a batch of each channel, merged in time order. Return true if no more edges wait. */
static bool forward_edges(uint64_t now) {
    static uint32_t times[CHANNELS][BATCH];
    uint32_t count[CHANNELS], used[CHANNELS] = {0};
    uint32_t origin = run.settled, reach = now - run.settled; /* times count from the origin */
    for (uint channel = 0; channel < CHANNELS; channel++) {
        uint32_t waiting = capture_edge_count(channel) - run.next_edge[channel];
        count[channel] = MIN(waiting, BATCH);
        capture_copy_edges(channel, run.next_edge[channel], count[channel], times[channel]);
        if (waiting > BATCH) reach = MIN(reach, times[channel][BATCH - 1] - origin);
    }
    if (has_overrun()) return false; /* the copies may be of later edges */

    for (;;) {
        uint32_t earliest = reach, owner = CHANNELS;
        for (uint channel = 0; channel < CHANNELS; channel++) {
            if (used[channel] == count[channel]) continue;
            uint32_t time = times[channel][used[channel]] - origin;
            if (time < earliest) earliest = time, owner = channel;
        }
        if (owner == CHANNELS) break;
        used[owner]++;
        uint32_t edge = run.next_edge[owner]++;
        if (is_event(edge)) tem_event(&link, origin + earliest, owner, EDGES != BOTH || !(edge & 1));
    }
    run.settled += reach;
    return run.settled == now;
}

/* Send edges, losses and heartbeats. Return true if there is nothing more to do for now. */
static bool serve_edges(void) {
    uint64_t now = captured_until();
    /* An edge that waited for a wrap of the counter would pass for a new one. */
    if (has_overrun() || now - run.settled > STALE) {
        drop_edges();
        now = run.settled;
    }
    if (usb_room() < ROOM_FOR_EDGES) return true;
    if (run.skipped) {
        /* The host takes a jump of 2^31 for a count that went back. */
        bool countless = run.dropped >> 31;
        tem_loss(&link, countless ? 0 : run.dropped, countless);
        run.dropped = run.skipped = 0;
        beat();
    }
    bool done = forward_edges(now);
    if (run.settled - run.last_beat >= HEARTBEAT) beat();
    return done;
}

/* Send a frame of the reference, leaving out samples that were overwritten. Return true if there
 * is nothing more to do for now. */
static bool serve_samples(void) {
    static int16_t codes[FRAME_SAMPLES];
    uint64_t taken = capture_sample_count();
    /* The margin lasts 20 ms, far longer than the copying. */
    if (taken - run.next_sample > SAMPLE_RING - 2048) run.next_sample = taken - FRAME_SAMPLES;
    uint32_t count = MIN(taken - run.next_sample, FRAME_SAMPLES);
    if (count < (run.stopping ? 1 : FRAME_SAMPLES) || usb_room() < ROOM_FOR_SAMPLES) return true;
    for (uint32_t at = 0; at < count; at++) codes[at] = capture_sample(run.next_sample + at);
    tem_reference(&link, run.next_sample * SAMPLE_TICKS + sample_lag, codes, count);
    run.next_sample += count;
    return false;
}

static void serve_commands(void) {
    uint8_t byte;
    while (!run.stopping && usb_room() >= ROOM_FOR_COMMANDS && usb_get(&byte)) {
        tem_request request = tem_receive(&link, byte);
        if (request == TEM_START) start();
        if (request == TEM_STOP && !link.running) tem_end(&link);
        if (request == TEM_STOP && link.running) {
            capture_stop();
            run.stopping = true;
        }
        if (request == TEM_STIMULUS) {
            tem_stimulus playing = stimulus_play(link.stimulus);
            tem_playing(&link, &playing);
            return; /* that took some milliseconds, and the rings are filling */
        }
    }
}

/* Send what the run has captured, and its END. Return true if there is nothing more to do now. */
static bool serve_run(const char *identity) {
    if (capture_has_slipped() && usb_room() >= ROOM_FOR_COMMANDS) {
        /* No later stamp would be right. To the host this is a reboot: a gap, and a new run. */
        capture_stop();
        run.stopping = false;
        tem_init(&link, usb_put, identity, CHANNELS);
        return true;
    }
    bool has_room = usb_room() >= ROOM_FOR_SAMPLES;
    bool done = serve_edges();
    done &= serve_samples();
    if (run.stopping && done && has_room && run.next_sample == capture_sample_count()) {
        run.stopping = false;
        tem_end(&link);
        return false;
    }
    return done;
}

static bool wake(__unused repeating_timer_t *timer) { return true; }

static void set_output(uint pin, bool high) {
    gpio_init(pin);
    gpio_put(pin, high);
    gpio_set_dir(pin, GPIO_OUT);
}

int main(void) {
    set_output(PICO_DEFAULT_LED_PIN, false);
    stimulus_init();
    capture_init();
    /* On a Pico W, the regulator's pin powers the radio and the LED's pin selects it. */
    const bool has_radio = !capture_sees_supply();
    set_output(PICO_SMPS_MODE_PIN, !has_radio); /* the regulator's mode with the least ripple */
    const char *identity = describe(has_radio);
    usb_init(stimulus_off);
    tem_init(&link, usb_put, identity, CHANNELS);
    static repeating_timer_t timer;
    add_repeating_timer_ms(1, wake, NULL, &timer);
    for (;;) {
        serve_commands();
        bool idle = !link.running || serve_run(identity);
        gpio_put(PICO_DEFAULT_LED_PIN, link.running && !has_radio);
        usb_serve();
        if (idle) __wfe(); /* until an interrupt; not at all if one came since the last time */
    }
}

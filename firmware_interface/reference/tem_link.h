/* The board's side of the tem-station protocol (docs/reference/protocol.md), in portable C99.
 *
 * It needs no heap and no library. Call it from one context only, never from an interrupt.
 * Times are 32-bit counts of ticks since the run began. They may wrap, but must not go back,
 * and a heartbeat must come at least every 100 ms and at least once a wrap.
 */
#ifndef TEM_LINK_H
#define TEM_LINK_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#ifndef TEM_RECORD_BYTES
#define TEM_RECORD_BYTES 128 /* bytes of records in one frame: 8 to 976 */
#endif
#define TEM_COMMAND_BYTES 23 /* bytes of the longest command's frame */
#define TEM_MAX_SAMPLES 491  /* values in one REFERENCE frame */

/* What the caller must do after tem_receive(). */
typedef enum {
    TEM_CARRY_ON,
    TEM_START,   /* discard held events, set the time to zero, and stamp */
    TEM_STOP,    /* stop stamping, hand over held events, and call tem_end() */
    TEM_STIMULUS /* put out link->stimulus, and call tem_playing(); without a stimulus, nothing */
} tem_request;

/* A level, and on it a sine whose peak is `amplitude`. */
typedef struct {
    bool on;
    int32_t level;      /* microvolts */
    uint32_t amplitude; /* microvolts */
    uint32_t frequency; /* millihertz */
} tem_stimulus;

typedef struct {
    bool running; /* these two are the only fields for the caller to read */
    tem_stimulus stimulus;
    uint8_t request; /* the number of the last STIMULUS, which PLAYING repeats */
    uint8_t run, overflows, misses, tag_bits;
    uint16_t used; /* bytes in `records` */
    uint32_t wraps, time;             /* of the latest event or heartbeat */
    uint32_t frame_wraps, frame_time; /* of the frame being filled */
    uint32_t count, frame_count;
    uint32_t crc;
    void (*put)(uint8_t byte);
    const char *identity;
    uint8_t command[TEM_COMMAND_BYTES];
    uint8_t records[TEM_RECORD_BYTES];
} tem_link;

/* Begin idle, and tell the host. `put` sends one byte, and may wait. `identity` is TOML text with
 * timer_hz and, if there is more than one, the same number of channels; it must outlive the link. */
void tem_init(tem_link *link, void (*put)(uint8_t), const char *identity, uint16_t channels);

/* Take one byte from the host. */
tem_request tem_receive(tem_link *link, uint8_t byte);

/* Add an event. It is sent when its frame is full, or with the next heartbeat. */
void tem_event(tem_link *link, uint32_t time, uint8_t channel, bool rising);

/* Report a loss after the last event: `dropped` events, and if `missed` an unknown number more. */
void tem_loss(tem_link *link, uint32_t dropped, bool missed);

/* Promise that every event before `now` has been added or reported lost. */
void tem_heartbeat(tem_link *link, uint32_t now);

/* Send a heartbeat with all 64 bits of the time, for a board that may be silent for a wrap. */
void tem_heartbeat64(tem_link *link, uint64_t now);

/* Send `count` values of the reference in the format "i16", the first of them taken at `time`. */
void tem_reference(tem_link *link, uint64_t time, const int16_t *values, uint16_t count);

/* Answer TEM_STIMULUS with what is now put out. */
void tem_playing(tem_link *link, const tem_stimulus *stimulus);

/* Send what is left, and end the run. */
void tem_end(tem_link *link);

#ifdef __cplusplus
}
#endif
#endif

/* A USB serial port that Windows, macOS and Linux drive with nothing installed. */
#ifndef USB_H
#define USB_H

#include <stdbool.h>
#include <stdint.h>

/* `on_hang_up` is called when the host closes the port, sleeps or goes away. */
void usb_init(void (*on_hang_up)(void));

/* Send what has been put, and do USB's own work. Call it often. */
void usb_serve(void);

/* Return how many bytes may be put. Nothing waits for the host, which may have stopped reading. */
uint32_t usb_room(void);

void usb_put(uint8_t byte);

/* Fetch one byte from the host. Return false if none has come. */
bool usb_get(uint8_t *byte);

#endif

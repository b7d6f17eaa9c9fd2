"""Boards that print one timestamp a line, such as an Arduino sketch or a TAPR TICC."""

from firmware_interface.transports.text.driver import TextTransport

__all__ = ["TextTransport"]

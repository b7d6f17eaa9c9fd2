"""The schemas that describe each topic to other programs. The station's reader needs none."""

import json
from typing import Any

from mcap.writer import Writer

from station.recording.chunks import MAKER, Topic


def _object(**fields: str | dict[str, Any]) -> dict[str, Any]:
    """Return an object's JSON schema.

    Each field is a schema, or the name of a type with ``?`` after it if it may be null.
    """

    def schema(field: str | dict[str, Any]) -> dict[str, Any]:
        if not isinstance(field, str):
            return field
        return {"type": [field.removesuffix("?"), "null"] if field.endswith("?") else field}

    return {"type": "object", "properties": {name: schema(field) for name, field in fields.items()}}


_EXTENT = _object(count="integer", first="number", last="number")
_OR_NULL = {"type": ["object", "null"]}
_JSON = {
    Topic.RUN: _object(
        format="integer",
        started="string",
        simulated="boolean",
        identity="object",
        profile="string?",
        settings="object",
    ),
    Topic.LEDGER: _object(
        number="integer",
        start="number",
        stop="number",
        before="integer",
        channels={"type": "object", "additionalProperties": _EXTENT},
        reference=_EXTENT | _OR_NULL,
        names={"type": "array", "items": {"type": "string"}},
        gaps={
            "type": "array",
            "items": _object(time="number", index="integer", lost="integer?", cause="string"),
        },
        notes={"type": "array", "items": _object(time="number", text="string")},
        ending=_object(status="string", reason="string") | _OR_NULL,
    ),
}
_TERMS = (
    "Little-endian and unpadded. Bits are packed eight to a byte, the first in the highest bit. "
    "Steps hold n 64-bit integers: i64 the first, u8 w, then w planes of n - 1 bytes, where "
    "plane k has byte k of each difference between neighbours."
)
_BINARY = {
    Topic.EVENTS: "u32 n, f64 seconds a tick, u8 has polarity, u8 has channel; steps of the ticks; "
    "n bits (1 is rising) if it has polarity; n u8 if it has channel.",
    Topic.REFERENCE: "u32 n, u16 signals, u8 bytes a value; steps of the times, each an f64 read "
    "as i64; n bits (1 is valid); the values in volts as floats, row by row.",
}


def register(writer: Writer, topic: Topic) -> None:
    """Declare a topic's schema and channel. Their ids follow from the order of the calls."""
    if topic in _JSON:
        encoding = "json"
        language = "jsonschema"
        text = json.dumps(_JSON[topic])
    else:
        encoding = MAKER
        language = "text"
        text = f"{_BINARY[topic]}\n{_TERMS}"
    schema = writer.register_schema(f"tem_station.{topic.name.title()}", language, text.encode())
    writer.register_channel(topic.name.lower(), encoding, schema)

// node bench.js SETTINGS: a Pico on its bench. SETTINGS is JSON; bench.py describes it.
//
// It prints the USB descriptors as a line of JSON once it is up. Each line on standard input is a
// request: "close" drops DTR, "radio" is answered with whether GP23 or GP25 has ever been high,
// and any other with whether the stimulus pin is driven.
'use strict';
const fs = require('node:fs');
const readline = require('node:readline');
const analogue = require('./analogue');
const { Chip, CYCLE } = require('./chip');
const { UsbHost } = require('./usb_host');

const FIRST_EDGE_PIN = 2;
const SYNCHRONISER_NS = 2 * CYCLE;
const SLICE_NS = 1e6;

const settings = JSON.parse(process.argv[2]);
const chip = new Chip(settings.image);
const { clock, gpio } = chip.mcu;

// A pin that toggles at listed ns of each run.
function playEdges(pin, path, startsHigh) {
  const times = new Float64Array(new Uint8Array(fs.readFileSync(path)).buffer);
  let next = 0;
  const alarm = clock.createAlarm(() => {
    chip.drive(pin, (++next % 2 === 1) !== startsHigh);
    start();
  });
  function start() {
    if (next < times.length) alarm.schedule(chip.origin + times[next] + SYNCHRONISER_NS - clock.nanos);
  }
  function stop() {
    alarm.cancel();
    next = 0;
    chip.drive(pin, startsHigh);
  }
  return { start, stop };
}

// Pins with nothing on them are pulled up.
for (let channel = 0; channel < 3; channel++) chip.drive(FIRST_EDGE_PIN + channel, true);
const players = settings.edges.map((path, channel) =>
  playEdges(FIRST_EDGE_PIN + channel, path, settings.high.includes(channel)),
);
chip.onStart = () => players.forEach((player) => player.start());
chip.onStop = () => players.forEach((player) => player.stop());
chip.onStop();

let radioWasDriven = false;
for (const pin of [23, 25]) gpio[pin].addListener(() => (radioWasDriven ||= gpio[pin].outputValue));

const outside = settings.input && analogue.source(chip, settings.input);
let volts = outside ?? (() => 1.65);
if (settings.circuit) {
  const edge = (time, high) =>
    clock
      .createAlarm(() => chip.drive(FIRST_EDGE_PIN, high))
      .schedule(time + SYNCHRONISER_NS - clock.nanos);
  volts = analogue.node(chip, settings, outside, analogue.encoder(settings.circuit, edge));
}
analogue.wireAdc(chip, volts, settings.adc);

const isPaused = () => {
  const seconds = (clock.nanos - chip.origin) * 1e-9;
  return !chip.mcu.pio[0].stopped && settings.pauses.some(([from, to]) => from <= seconds && seconds < to);
};
let packets = [];
const host = new UsbHost(chip.mcu, {
  onReady: (answers) => console.log(JSON.stringify(answers)),
  onData: (packet) => packets.push(packet),
  isReading: () => !isPaused(),
});

// How many bytes the port took or gave.
function transfer(call, bytes) {
  try {
    return call(settings.port, bytes);
  } catch (error) {
    if (error.code === 'EAGAIN') return 0;
    throw error;
  }
}

// The chip never runs ahead of real time, except through a pause, and waits while the port is full.
const inbox = Buffer.alloc(4096);
let realTime = performance.now();
function loop() {
  const waiting = Buffer.concat(packets);
  const left = waiting.subarray(waiting.length && transfer(fs.writeSync, waiting));
  packets = [left];
  const written = inbox.subarray(0, transfer(fs.readSync, inbox));
  // A host that hangs sends nothing either. The station's questions would pile up in real time.
  if (!isPaused()) host.send(written);
  const now = performance.now();
  if (left.length || (now < realTime && !isPaused())) return setTimeout(loop, 1);
  realTime = Math.min(Math.max(realTime, now - 5), now) + SLICE_NS * 1e-6;
  chip.run(SLICE_NS);
  setImmediate(loop);
}
loop();

readline
  .createInterface({ input: process.stdin })
  .on('line', (line) => {
    if (line === 'close') host.closePort();
    chip.run(5 * SLICE_NS);
    console.log(JSON.stringify(line === 'radio' ? radioWasDriven : gpio[analogue.STIMULUS_PIN].outputEnable));
  })
  .on('close', () => process.exit());

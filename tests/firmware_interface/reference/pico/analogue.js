// What is wired to the chip: the ADC with its faults, the stimulus's filter, and an encoder.
'use strict';
const { CYCLE, step } = require('./chip');

const [RAIL, STIMULUS_PIN, LED_PIN, PROBE_PIN] = [3.3, 22, 25, 28];
const [STEP_NS, BLOCK, HISTORY] = [64, 32, 128];

function gaussian(seed) {
  const uniform = () => ((seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) + 0.5) / 2 ** 32;
  return () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
}

// Shaped as published measurements of real chips: four wide codes, some missing ones, an offset
// and noise. It looks at its pin `lag` ns into a conversion. `gain` is that of its reference.
// Every `bad`th conversion is wrong, and flagged. A board with a `radio` is a Pico W.
function wireAdc(chip, volts, { lag, gain, probe, radio, bad }) {
  const { adc, clock, gpio } = chip.mcu;
  const extra = { 511: 9.4, 1535: 8.3, 2047: -1, 2559: 8.9, 3583: 9.7 };
  const codeAt = []; // for each tenth of a step
  for (let code = 0, edge = -14.5; code < 4096; code++) {
    edge += code % 512 === 383 ? 0 : 1 + (extra[code] ?? 0);
    while (codeAt.length < 10 * edge) codeAt.push(code);
  }
  const noise = gaussian(1);
  let [probeHigh, probeChanged] = [false, 0];
  gpio[PROBE_PIN].addListener(() => {
    [probeHigh, probeChanged] = [gpio[PROBE_PIN].outputValue, clock.nanos];
  });
  // An output reaches its pin a cycle after its instruction.
  const probed = () => RAIL * (probe && probeHigh !== clock.nanos < probeChanged + CYCLE);
  const supply = () => (radio && !gpio[LED_PIN].outputValue ? 0.03 : 5 / 3);
  let conversions = 0;
  const complete = adc.completeADCRead.bind(adc);
  adc.completeADCRead = (code) => (++conversions % bad ? complete(code, false) : complete(code ^ 0x400, true));
  const looking = clock.createAlarm(() => {
    const input = adc.currentChannel;
    const seen = [() => volts(clock.nanos), () => 0, probed, supply][input]();
    const tenths = Math.floor(10 * ((gain * 4096 * seen) / RAIL + 1.25 * noise()));
    adc.channelValues[input] = codeAt[Math.max(tenths, 0)] ?? 4095;
  });
  const convert = adc.onADCRead;
  adc.onADCRead = (input) => {
    convert(input);
    looking.schedule(lag);
  };
}

// Volts at a time in ns: a level and cosines, whose phases count from the start of the run.
function source(chip, { level, tones }) {
  return (time) => {
    const turn = 2e-9 * Math.PI * (time - chip.origin);
    let sum = level;
    for (const tone of tones) sum += tone[0] * Math.cos(tone[1] * turn + tone[2]);
    return sum;
  };
}

// An ASDM, or an integrate-and-fire circuit that puts out pulses. `ground` is its signal ground.
// Returns a function that integrates one step of input, and calls `edge` for each change.
function encoder({ kind, threshold, bias, ground, leak = 0, pulse = 500 }, edge) {
  let [state, z] = [0, -1];
  const seconds = STEP_NS * 1e-9;
  return (time, volts) => {
    const drive = volts - ground - leak * state;
    const rise = (drive - bias * z) * seconds;
    state += rise;
    if (-z * state < threshold) return;
    const since = (state + z * threshold) / rise; // the share of the step after the crossing
    const crossed = time + STEP_NS * (1 - since);
    if (kind === 'iaf') {
      state = since * rise;
      edge(crossed, true);
      edge(crossed + pulse, false);
    } else {
      z = -z;
      state = z * threshold + since * (drive - bias * z) * seconds;
      edge(crossed, z > 0);
    }
  };
}

// The node that the encoder and the ADC share. The stimulus charges it through the filter; while
// that pin floats it follows `outside`, or else holds. It is worked out a block ahead of the chip.
function node(chip, { rc }, outside, integrate) {
  const { clock, gpio, pio } = chip.mcu;
  const [player] = pio[1].machines;
  const history = new Float64Array(HISTORY);
  const pull = -Math.expm1((-STEP_NS * 1e-9) / rc);
  let [count, due, volts] = [0, 0, RAIL / 2];
  const block = clock.createAlarm(() => {
    const driven = gpio[STIMULUS_PIN].outputEnable;
    for (let left = BLOCK; left; left--) {
      const time = count * STEP_NS;
      const before = volts;
      if (player.enabled && due <= time) due = time + step(player);
      if (driven) volts += pull * (RAIL * ((pio[1].pinValues >> STIMULUS_PIN) & 1) - volts);
      else if (outside) volts = outside(time + STEP_NS);
      history[++count % HISTORY] = volts;
      integrate(time, (before + volts) / 2);
    }
    block.schedule(count * STEP_NS - clock.nanos);
  });
  block.schedule(0);
  return (time) => {
    const at = Math.floor(time / STEP_NS);
    const [before, after] = [history[at % HISTORY], history[(at + 1) % HISTORY]];
    return before + (after - before) * (time / STEP_NS - at);
  };
}

module.exports = { encoder, node, source, wireAdc, STIMULUS_PIN };

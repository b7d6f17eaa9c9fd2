"""Two transistor-level encoders on one supply of 3.3 V, as netlists for ngspice.

The devices are square-law MOSFETs with channel-length modulation and the body effect.
"""

import subprocess

MODELS = """
.model n nmos level=1 vto=0.6 kp=120u lambda=0.03 gamma=0.4 phi=0.7
.model p pmos level=1 vto=-0.7 kp=40u lambda=0.04 gamma=0.4 phi=0.7
.subckt inverter a y vdd
mp y a vdd vdd p w=6u l=1u
mn y a 0 0 n w=2u l=1u
cl y 0 0.2p
.ends
vdd vdd 0 3.3
"""

# The input sets the current of a ring of three inverters, through a degenerated transistor.
RING = """
mi bp in s 0 n w=40u l=2u
rs s 0 400k
mb bp bp vdd vdd p w=10u l=4u
mc bn bp vdd vdd p w=10u l=4u
md bn bn 0 0 n w=4u l=4u
.subckt stage a y bp bn vdd
m1 t bp vdd vdd p w=10u l=4u
m2 y a t vdd p w=12u l=1u
m3 y a u 0 n w=4u l=1u
m4 u bn 0 0 n w=4u l=4u
cl y 0 6p
.ends
x1 r1 r2 bp bn vdd stage
x2 r2 r3 bp bn vdd stage
x3 r3 r1 bp bn vdd stage
x4 r1 q vdd inverter
x5 q out vdd inverter
.ic v(r1)=0 v(r2)=3.3 v(r3)=0
"""

# Mead's axon hillock: a transistor charges the membrane, and two inverters fire and reset it.
# The input is at the gate of a PMOS, so the rate falls as it rises.
NEURON = """
rs vdd s 300k
mi m in s vdd p w=40u l=2u
cm m 0 40p
cf m out 15p
x1 m q vdd inverter
x2 q out vdd inverter
mr m out k 0 n w=4u l=1u
ml k leak 0 0 n w=4u l=2u
vl leak 0 1.2
.ic v(m)=0.5 v(out)=0
"""

CIRCUITS = {"ring": (RING, 1.65), "neuron": (NEURON, 1.2)}  # each with its input's common mode


def simulate(name, tones, seconds, path):
    """Write ngspice's raw file of v(in) and v(out), for `truth.Tones` about the common mode."""
    netlist, common_mode = CIRCUITS[name]
    cosines = "".join(
        f"+{size!r}*cos(6.283185307179586*{hertz!r}*time+{phase!r})"
        for size, hertz, phase in tones.rows.tolist()
    )
    deck = path.with_suffix(".cir")
    deck.write_text(
        f"{name}{MODELS}{netlist}bin in 0 v={common_mode}{cosines}\n"
        f".options reltol=1e-5\n.save v(in) v(out)\n.tran 60n {seconds} 1e-4 60n\n.end\n"
    )
    subprocess.run(["ngspice", "-b", "-r", path, deck], check=True, capture_output=True)

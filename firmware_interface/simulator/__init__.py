"""A simulated bench: input, circuit, timer and link, with faults on request.

The circuits integrate their own differential equations. Nothing here calls the encoders'
event-to-sample formulas, so that a wrong sign cannot cancel itself.
"""

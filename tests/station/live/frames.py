"""Waiting for a session's picture."""

from tests.waiting import wait_until


def wait_for_frame(session, condition=lambda frame: True):
    """Wait until the desk on the screen has a picture that meets the condition, and return it."""
    wait_until(lambda: session.desk.scope.frame.scene and condition(session.desk.scope.frame))
    return session.desk.scope.frame

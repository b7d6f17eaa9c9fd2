"""A cached property that threads do not wait for.

In Python 3.11 the standard one has a lock that all instances of a class share. Two threads that
work on different jobs would then take turns.
"""

import functools
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """A value that is worked out when it is first read, and then kept on the instance."""

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self.func(instance)
            instance.__dict__[self.attrname] = value  # which hides this descriptor from here on

            return value

"""The former home of `signals.holding_exceptions`."""

from .signals import holding_exceptions as holding_exceptions

"""The panels that can be docked and hidden."""

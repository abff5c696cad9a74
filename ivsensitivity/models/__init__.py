"""Private: wires the other layers into the model and result classes."""

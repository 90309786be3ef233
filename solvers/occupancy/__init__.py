"""Where a fixed policy takes the joint state, and the exact figures that follow from that."""

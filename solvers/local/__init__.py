"""One sensor at a time, at a price for power. Everything here takes time linear in the number of sensors."""

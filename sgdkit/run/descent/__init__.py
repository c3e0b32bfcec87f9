"""The compiled loop: blocks of steps, outputs, records and stopping."""

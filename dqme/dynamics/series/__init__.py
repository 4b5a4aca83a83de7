"""The stepper for linear equations: one step, the control of steps, and their derivatives."""

"""The parts of a sweep: its plan, one scenario, where that runs, and the study file."""

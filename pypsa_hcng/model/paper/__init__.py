"""The linear stand-ins of Qiu et al. for the pipe law and line pack."""

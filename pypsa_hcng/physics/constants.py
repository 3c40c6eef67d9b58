"""Physical constants and the array type that the laws work on."""

from typing import Any, TypeAlias

#: A number or a NumPy array. The laws also accept complex arrays (see `derivatives`).
Array: TypeAlias = Any

GAS_CONSTANT = 8.314462618  # J/(mol K)
GRAVITY = 9.80665  # m/s²
PA_PER_BAR = 1e5
NORMAL_PRESSURE = 1.01325  # bar
NORMAL_TEMPERATURE = 273.15  # K
#: Moles of ideal gas in a normal cubic metre.
MOLES_PER_NORMAL_M3 = NORMAL_PRESSURE * PA_PER_BAR / (GAS_CONSTANT * NORMAL_TEMPERATURE)
AIR_MOLAR_MASS = 28.9655  # g/mol

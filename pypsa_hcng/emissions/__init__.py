"""The fossil CO₂ of burning the blend: at ports on CO₂ buses, and in PyPSA's global limits."""

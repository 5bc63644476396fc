"""How programs are compiled, kept and run. Nothing here knows of sensor arrays."""

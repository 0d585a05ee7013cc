"""Eclipse SUMO as a test track: scenarios, geometry, judges and rivals. No vehicle is here."""

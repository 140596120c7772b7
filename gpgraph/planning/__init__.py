"""Planning on a calibrated water network: each of a model's draws is run by EPANET."""

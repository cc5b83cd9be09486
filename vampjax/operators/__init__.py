"""What A is: ready-made operators, adapters for your own, and probes of the spectrum."""

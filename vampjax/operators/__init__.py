"""What A is: ready-made operators, and adapters for your own."""

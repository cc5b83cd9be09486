"""The default solve: its two stages, and the policy that runs one after the other."""

"""What is found out about A and y before a solve: checks, scale, spectrum and wild entries."""

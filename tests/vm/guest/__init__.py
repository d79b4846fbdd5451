"""What the cases share. All of it runs in the guest."""

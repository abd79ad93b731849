"""Extinction by a deadline, from known counts: its chance, and the schedule that raises it most."""

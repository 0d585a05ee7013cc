"""Brokers that run here, and the accounts and certificates of a secured one."""

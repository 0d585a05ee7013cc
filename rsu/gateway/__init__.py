"""ETSI SREM/SSEM and SAE J2735 SRM/SSM to and from the native protocol. Needs the extra `v2x`."""

# This file selects packed_entries.pyx for compilation. No other module cimports it.

"""Other C libraries, compilers and processors, unpacked from Debian's packages."""

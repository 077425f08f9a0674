AC_INIT([parser], [1])
AC_PROG_CC
AC_PROG_CPP
AC_CHECK_FUNC([memcmp], [], [AC_MSG_ERROR([memcmp was not found])])
AC_CHECK_FUNC([no_such_function], [AC_MSG_ERROR([a missing function was found])])
AC_RUN_IFELSE([AC_LANG_PROGRAM([], [])], [], [AC_MSG_ERROR([programs do not run])])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT

# Defines dgmg::dgmg (shared), dgmg::static, and dgmg_FORTRAN_MODULE, a source to add to your target.
get_filename_component(_dgmg_prefix "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)
set(dgmg_FORTRAN_MODULE "${_dgmg_prefix}/include/dgmg.f90")
if(NOT TARGET dgmg::dgmg)
  add_library(dgmg::dgmg SHARED IMPORTED)
  set_target_properties(dgmg::dgmg PROPERTIES
    IMPORTED_LOCATION "${_dgmg_prefix}/lib/libdgmg.so.1"
    IMPORTED_SONAME libdgmg.so.1
    INTERFACE_INCLUDE_DIRECTORIES "${_dgmg_prefix}/include")
  add_library(dgmg::static STATIC IMPORTED)
  set_target_properties(dgmg::static PROPERTIES
    IMPORTED_LOCATION "${_dgmg_prefix}/lib/libdgmg.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_dgmg_prefix}/include"
    INTERFACE_LINK_LIBRARIES "@MPI@;pthread;dl;m")
endif()
unset(_dgmg_prefix)

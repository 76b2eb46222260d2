# cmake -S examples -B build -DCMAKE_PREFIX_PATH=PREFIX && cmake --build build
cmake_minimum_required(VERSION 3.16)
project(dgmg_examples C Fortran)
find_package(dgmg 0.1 REQUIRED)

add_executable(host c/host.c)
target_link_libraries(host dgmg::dgmg m)

add_executable(host_static c/host.c)
target_link_libraries(host_static dgmg::static)

add_executable(fortran ${dgmg_FORTRAN_MODULE} fortran/poisson.f90)
target_link_libraries(fortran dgmg::dgmg)

/* The features of an x86-64 CPU. */
#pragma once

#if __has_include(<sys/platform/x86.h>)
#include <sys/platform/x86.h>
#endif

/* glibc 2.34 exports the features that its loader has read. __builtin_cpu_supports links a
 * constructor that reads them again in every process under `pmfs run`, and each of its CPUID
 * instructions traps in a virtual machine. */
#ifdef CPU_FEATURE_ACTIVE
#define CPU_SUPPORTS(glibc_name, gcc_name) CPU_FEATURE_ACTIVE(glibc_name)
#else
#define CPU_SUPPORTS(glibc_name, gcc_name) (__builtin_cpu_init(), __builtin_cpu_supports(gcc_name))
#endif

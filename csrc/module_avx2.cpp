// The same core, which setup.py compiles for AVX2 and FMA. As a library of its own, it cannot
// lend such instructions to the baseline through an inline function that both hold.
#define CORE_NAME _core_avx2
#include "module.cpp"  // NOLINT(bugprone-suspicious-include)

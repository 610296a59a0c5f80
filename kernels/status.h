// The codes of cpu_fallback/status.py that kernels report.
#pragma once

enum Status {
    OK = 0,
    EXACT_FIT = 1,
    NOT_CONVERGED = 3,
    TOO_FEW = 4,
    SINGULAR = 5,
    NOT_ROBUST = 8,
    INFINITE = 9,
};

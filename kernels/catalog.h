// Each file in catalog/ lists the kernels of one topic. The host build, both launchers and the
// tests read those lists.
//
//   KERNEL(name, argument struct, team, sizes...)
//
// Each size is compiled for float and double. Size 0 takes the size at run time.
#pragma once
#include "team.h"

#define JOIN_TOKENS(a, b) a##b
#define JOIN(a, b) JOIN_TOKENS(a, b)

#ifdef __CUDACC__
#define KERNEL(...)
#else

struct Entry {
    void (*run)(const void* args, i64 problems, i64 begin, i64 end, void* scratch);
    i64 args_size;
};
void add_entry(const char* prefix, int size, Entry entry);  // in host.cpp

template <class Kernel, class Args, class Team>
void run_on_host(const void* packed, i64 problems, i64 begin, i64 end, void* scratch) {
    Args args;
    __builtin_memcpy(&args, packed, sizeof args);
    const i64 stride = Team::cooperative ? 1 : Lanes<typename Team::T>::count;
    for (i64 problem = begin; problem < end; problem += stride) {
        Team team{problem, problems, {static_cast<typename Team::V*>(scratch)}};
        Kernel::run(args, team);
    }
}

template <template <class, int> class Kernel, template <class> class Args,
          template <class> class Team, class T, int... Sizes>
bool add_sizes(const char* prefix) {
    (add_entry(prefix, Sizes, {run_on_host<Kernel<Team<T>, Sizes>, Args<T>, Team<T>>, sizeof(Args<T>)}), ...);
    return true;
}

#define KERNEL(Kernel, Args, Team, ...)                                                         \
    static const bool JOIN(listed_, __LINE__) =                                                 \
        add_sizes<Kernel, Args, Team, float, __VA_ARGS__>(                                      \
            "entry<" #Kernel ", " #Args ", " #Team ", float, ") &&                              \
        add_sizes<Kernel, Args, Team, double, __VA_ARGS__>(                                     \
            "entry<" #Kernel ", " #Args ", " #Team ", double, ");

#endif

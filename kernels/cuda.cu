// The CUDA entry point. Launchers name an instantiation, such as
// entry<Irls, IrlsArgs, Across, float, 2>, and only that one is compiled.
#include "catalog.h"

constexpr int max_block_threads = 256;

// Problems are dealt round the grid, so the workspace grows with threads, not with problems.
template <template <class, int> class Kernel, template <class> class Args,
          template <class> class Team, class T, int Size>
__global__ void __launch_bounds__(max_block_threads, 1) entry(Args<T> args, i64 problems, T* scratch) {
    const i64 threads = i64(gridDim.x) * blockDim.x;
    const i64 thread = i64(blockIdx.x) * blockDim.x + threadIdx.x;
    const i64 first = Team<T>::cooperative ? i64(blockIdx.x) : thread;
    const i64 stride = Team<T>::cooperative ? i64(gridDim.x) : threads;
    for (i64 problem = first; problem < problems; problem += stride) {
        Team<T> team{problem, problems, {scratch + thread, threads}};
        Kernel<Team<T>, Size>::run(args, team);
    }
}

// Just enough of CUDA to run the real entry points on the host, for tests. It checks indexing,
// barriers and arithmetic. It says nothing about races between blocks, streams or speed.
//
// Blocks run one after another. A block's threads are fibers that take turns, and change over
// only at a barrier or a shuffle, so a missing barrier gives a wrong answer every time.
#include <math.h>
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <tuple>
#include <vector>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __shared__ static

struct Dim { unsigned x; };
static Dim gridDim, blockDim, blockIdx, threadIdx;

namespace shim {

constexpr unsigned max_threads = 1024, stack_bytes = 1 << 17;
struct Fiber {
    void* resume[5];
    bool started, finished;
    unsigned long shuffles;
};
struct Barrier { unsigned waiting, round; };

static Fiber fibers[max_threads];
static Barrier block_barrier, warp_barriers[max_threads / 32];
static char exchange[2][max_threads][8];
static void* scheduler[5];
static std::function<void()> body;
static bool progressed, deadlocked;

// The compiler's own jumps, since swapcontext makes a system call each time.
#define SHIM_RAW __attribute__((noinline, no_sanitize("address", "undefined")))
SHIM_RAW static void jump(void** target) { __builtin_longjmp(target, 1); }
SHIM_RAW static void yield() {
    if (!__builtin_setjmp(fibers[threadIdx.x].resume)) jump(scheduler);
}
SHIM_RAW static void fiber_main() {
    body();
    fibers[threadIdx.x].finished = progressed = true;
    jump(scheduler);
}
SHIM_RAW static void take_turn(unsigned thread) {
    static char* stacks[max_threads];
    static ucontext_t context;
    threadIdx.x = thread;
    if (__builtin_setjmp(scheduler)) return;
    if (fibers[thread].started) jump(fibers[thread].resume);
    fibers[thread].started = true;
    if (!stacks[thread]) stacks[thread] = static_cast<char*>(malloc(stack_bytes));
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, stack_bytes};
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

static void wait(Barrier& barrier, unsigned threads) {
    const unsigned round = barrier.round;
    progressed = true;
    if (++barrier.waiting == threads) barrier = {0, round + 1};
    while (barrier.round == round) yield();
}

static void run_block() {
    memset(fibers, 0, sizeof(Fiber) * blockDim.x);
    memset(warp_barriers, 0, sizeof warp_barriers);
    block_barrier = {};
    for (bool running = true; running && !deadlocked;) {
        running = progressed = false;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            if (!fibers[thread].finished) take_turn(thread);
            running |= !fibers[thread].finished;
        }
        deadlocked = running && !progressed;
    }
}

// Returns 0, or 1 if the arguments do not match the parameters, or 2 if threads diverged at a barrier.
template <class... Parameters>
int launch(void (*kernel)(Parameters...), unsigned grid, unsigned block, int count,
           const void** values, const size_t* sizes) {
    std::tuple<Parameters...> arguments;
    int k = 0;
    const auto load = [&](auto& argument) {
        return sizes[k] == sizeof argument && memcpy(&argument, values[k++], sizeof argument);
    };
    if (count != sizeof...(Parameters) || !std::apply([&](auto&... a) { return (load(a) && ...); }, arguments))
        return 1;
    body = [&] { std::apply(kernel, arguments); };
    gridDim.x = grid, blockDim.x = block, deadlocked = false;
    for (blockIdx.x = 0; blockIdx.x < grid; ++blockIdx.x) run_block();
    return deadlocked ? 2 : 0;
}

}  // namespace shim

inline void __syncthreads() { shim::wait(shim::block_barrier, blockDim.x); }

template <class T> T __shfl_xor_sync(unsigned, T value, int gap) {
    const unsigned thread = threadIdx.x;
    auto& slots = shim::exchange[shim::fibers[thread].shuffles++ % 2];
    memcpy(slots[thread], &value, sizeof value);
    shim::wait(shim::warp_barriers[thread / 32], 32);
    memcpy(&value, slots[thread ^ gap], sizeof value);
    return value;
}

template <class T> T atomicAdd(T* address, T value) {
    const T old = *address;
    *address = old + value;
    return old;
}

// Just enough of CUDA to run a kernel's source on the host.
//
// Blocks run one after another. Each thread of a block is a coroutine that runs alone until its next
// barrier or instruction of a whole warp, and each warp runs alone until the block's next barrier: the
// least forgiving schedule that a GPU is allowed, and it repeats exactly.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ __attribute__((section("shared_memory")))
#define __syncthreads() emulator::wait(__LINE__, emulator::block)

struct {
    unsigned x;
} static threadIdx, blockIdx;
extern char __start_shared_memory[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared_memory[] __attribute__((weak, visibility("hidden")));

namespace emulator {

struct Launch {
    long blocks, threads, backwards, ignored_barrier;
    void** arguments;
    const long* sizes;
    long count;
};

enum Status { fine, wrong_arguments, divergent_barrier };
enum Scope { unborn, warp, block, finished };
constexpr int max_threads = 1024;

struct Place {
    int line;
    Scope scope;
    bool operator!=(const Place& other) const { return line != other.line || scope != other.scope; }
};

static const Launch* launch;
static void (*body)();
static jmp_buf scheduler, contexts[max_threads];
static char stacks[max_threads][1 << 15];
static Place waiting_at[max_threads];
static unsigned turns[max_threads];  // how many of a warp's instructions each thread has passed

static void wait(int line, Scope scope) {
    if (line == launch->ignored_barrier) return;
    waiting_at[threadIdx.x] = {line, scope};
    if (!_setjmp(contexts[threadIdx.x])) _longjmp(scheduler, 1);
}

static void run_thread() {
    for (;;) {
        body();
        wait(-1, finished);
    }
}

// Only a thread's birth takes a ucontext, which costs a call to the system.
static void resume(int thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    if (waiting_at[thread].scope != unborn) _longjmp(contexts[thread], 1);
    static ucontext_t birth;
    getcontext(&birth);
    birth.uc_stack.ss_sp = stacks[thread];
    birth.uc_stack.ss_size = sizeof stacks[thread];
    makecontext(&birth, run_thread, 0);
    setcontext(&birth);
}

static int in_order(int i, int count) { return launch->backwards ? count - 1 - i : i; }

static bool together(int first, int count) {
    for (int i = 1; i < count; ++i)
        if (waiting_at[first + i] != waiting_at[first]) return false;
    return true;
}

static bool run_to_barrier() {
    for (int w = 0, warps = launch->threads / 32; w < warps; ++w) {
        const int first = 32 * in_order(w, warps);
        do {
            for (int lane = 0; lane < 32; ++lane) resume(first + in_order(lane, 32));
            if (!together(first, 32)) return false;
        } while (waiting_at[first].scope == warp);
    }
    return together(0, launch->threads);
}

static Status run_block() {
    // A block finds rubbish in shared memory. This is NaN as a float, and -1 as an index.
    if (__start_shared_memory) memset(__start_shared_memory, -1, __stop_shared_memory - __start_shared_memory);
    do {
        if (run_to_barrier()) continue;
        memset(waiting_at, 0, sizeof waiting_at);
        memset(turns, 0, sizeof turns);
        return divergent_barrier;
    } while (waiting_at[0].scope != finished);
    return fine;
}

template <class... Parameters, size_t... i>
void call(void (*kernel)(Parameters...), std::index_sequence<i...>) {
    kernel(*static_cast<Parameters*>(launch->arguments[i])...);
}

// Like the driver, takes the address of each argument. Unlike it, checks their number and sizes.
template <auto kernel, class... Parameters>
Status run(void (*)(Parameters...), const Launch* given) {
    const long sizes[] = {sizeof(Parameters)...};
    if (given->count != sizeof...(Parameters) || memcmp(sizes, given->sizes, sizeof sizes))
        return wrong_arguments;
    launch = given;
    body = [] { call(kernel, std::index_sequence_for<Parameters...>{}); };
    for (long i = 0; i < launch->blocks; ++i) {
        blockIdx.x = in_order(i, launch->blocks);
        if (const Status status = run_block()) return status;
    }
    return fine;
}

}  // namespace emulator

#include "warp.hpp"

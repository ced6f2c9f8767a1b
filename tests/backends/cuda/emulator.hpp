// Just enough of CUDA to run a kernel's source on the host.
//
// Blocks run one after another. Each thread of a block is a coroutine that runs alone until its next
// barrier: the least forgiving schedule that a GPU is allowed, and it repeats exactly.
#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ __attribute__((section("shared_memory")))
#define __syncthreads() emulator::barrier(__LINE__)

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
constexpr int max_threads = 1024, finished = -1;

static const Launch* launch;
static void (*body)();
static ucontext_t scheduler, contexts[max_threads];
static char stacks[max_threads][1 << 15];
static int waiting_at[max_threads];

static void barrier(int line) {
    if (line == launch->ignored_barrier) return;
    waiting_at[threadIdx.x] = line;
    swapcontext(&contexts[threadIdx.x], &scheduler);
}

static void run_thread() {
    body();
    waiting_at[threadIdx.x] = finished;
}

static Status run_block() {
    // A block finds rubbish in shared memory. This is NaN as a float, and -1 as an index.
    for (char* byte = __start_shared_memory; byte != __stop_shared_memory; ++byte) *byte = -1;
    for (int i = 0; i < launch->threads; ++i) {
        getcontext(&contexts[i]);
        contexts[i].uc_stack.ss_sp = stacks[i];
        contexts[i].uc_stack.ss_size = sizeof stacks[i];
        contexts[i].uc_link = &scheduler;
        makecontext(&contexts[i], run_thread, 0);
    }
    do {
        for (int i = 0; i < launch->threads; ++i) {
            threadIdx.x = launch->backwards ? launch->threads - 1 - i : i;
            swapcontext(&scheduler, &contexts[threadIdx.x]);
        }
        for (int i = 1; i < launch->threads; ++i)
            if (waiting_at[i] != waiting_at[0]) return divergent_barrier;
    } while (waiting_at[0] != finished);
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
        blockIdx.x = launch->backwards ? launch->blocks - 1 - i : i;
        if (const Status status = run_block()) return status;
    }
    return fine;
}

}  // namespace emulator

// One warp of a GPU, replayed on a CPU: 32 coroutines run a kernel's own source, and take turns at each vote.
#include <cmath>
#include <ucontext.h>

namespace wp {
typedef long long int64;
int64 atomic_add(int64* counter, int64 more) { return (*counter += more) - more; }
}

static const int WARP = 32;
static ucontext_t caller, threads[WARP];
static char stacks[WARP][1 << 18];
static int thread, votes, result;
static long long *given, *chosen, *paused, *work;

// All threads reach the same vote, so the count is whole when the last has cast its own.
static int among(bool holds) {
    int own = thread;
    votes += holds;
    if (own == WARP - 1) result = votes, votes = 0;
    thread = (own + 1) % WARP;
    swapcontext(&threads[own], &threads[thread]);
    return result;
}

static bool runs(bool is_due, long long operations, long long& fuel) {
    if (!among(is_due)) return false;
    work[0] += is_due * operations, work[1] += operations, fuel -= operations;
    return is_due;
}

#define AMONG(holds) among(holds)
#define RUNS(is_due, operations) runs(is_due, operations, fuel)

static bool advance(long long frames, long long buffers, long long counter, long long place, long long places,
                    long long count, long long length, long long fuel, long long least) {
#include "kernel.inc"
}

static void run_thread() {
    long long* a = given;
    bool has_work = advance(a[0], a[1], a[2], chosen[thread], a[3], a[4], a[5], a[6], a[7]);
    paused[thread++] = has_work;
    setcontext(thread < WARP ? &threads[thread] : &caller);
}

// Adds the useful operations to work[0], and all that the warp's threads sat through to work[1].
extern "C" void launch_warp(long long* arguments, long long* places, long long* reports, long long* counts) {
    given = arguments, chosen = places, paused = reports, work = counts, thread = 0;
    for (int k = 0; k < WARP; k++) {
        getcontext(&threads[k]);
        threads[k].uc_stack.ss_sp = stacks[k], threads[k].uc_stack.ss_size = sizeof stacks[k];
        makecontext(&threads[k], run_thread, 0);
    }
    swapcontext(&caller, &threads[0]);
}

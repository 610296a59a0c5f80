// How lanes share out the work. A kernel is written once against this interface:
//
//   Across: each lane has a problem of its own, and reductions do nothing.
//   Along:  all lanes (a vector, or a CUDA block) take turns along one problem.
//           Reductions give every lane the same value, so branches on them are uniform.
#pragma once
#include "lanes.h"

// An input of up to three axes. Strides count elements and may be zero or negative.
template <class T> struct View {
    const T* data;
    i64 stride[3];
};

// One lane's share of the workspace. CUDA threads interleave theirs, so loads coalesce.
template <class V> struct Scratch {
    V* data;
#ifdef __CUDACC__
    i64 stride;
#else
    static constexpr i64 stride = 1;
#endif
    DEVICE V& operator[](i64 i) const { return data[i * stride]; }
    // The same, but its addresses are worked out here. Hoisted out of a loop, each would take
    // two of a GPU's registers.
    DEVICE Scratch here() const {
        Scratch same = *this;
#ifdef __CUDACC_RTC__
        asm volatile("" : "+l"(same.stride));
#endif
        return same;
    }
    DEVICE Scratch take(i64 size) {
        Scratch front = *this;
        data += size * stride;
        return front;
    }
};

// An array in registers when its size is known at compile time; in scratch when Size is 0.
template <class V, int Size> struct Small {
    V data[Size];
    DEVICE Small(Scratch<V>&, i64) {}
    DEVICE V& operator[](int i) { return data[i]; }
};
template <class V> struct Small<V, 0> {
    Scratch<V> data;
    DEVICE Small(Scratch<V>& scratch, i64 size) : data(scratch.take(size)) {}
    DEVICE V& operator[](int i) { return data[i]; }
};

template <class Real> struct Across {
    using T = Real;
    using V = typename Lanes<T>::V;
    static constexpr bool cooperative = false;
    i64 problem, problems;  // the first lane's problem, and the number in the launch
    Scratch<V> scratch;

    DEVICE i64 steps(i64 length) const { return length; }
    DEVICE V sum(V x) const { return x; }
    DEVICE V min(V x) const { return x; }
    DEVICE V max(V x) const { return x; }

    // Element `step` of each lane's row; NaN in lanes past the last problem.
    DEVICE V read(const T* data, i64 between, i64 within, i64 step, i64) const {
        const T* first = data + problem * between + step * within;
#ifdef __CUDACC__
        return *first;
#else
        return gather(first, between, problems - problem);
#endif
    }

    // The one value that each lane's problem has.
    DEVICE V read_own(const T* data, i64 between) const { return read(data, between, 0, 0, 1); }

    template <class Out> DEVICE void write(Out* data, i64 between, V x) const {
#ifdef __CUDACC__
        data[problem * between] = Out(x);
#else
        if constexpr (__is_same(Out, T)) {
            if (between == 1 && problem + Lanes<T>::count <= problems) {
                __builtin_memcpy(data + problem, &x, sizeof x);
                return;
            }
        }
        for (int k = 0; k < Lanes<T>::count && problem + k < problems; ++k)
            data[(problem + k) * between] = Out(x[k]);
#endif
    }

#ifndef __CUDACC__
    static DEVICE V gather(const T* first, i64 stride, i64 available) {
        V x = splat<V>(Limits<T>::nan());
        if (available < Lanes<T>::count) {
            for (int k = 0; k < available; ++k) x[k] = first[k * stride];
        } else if (stride == 1) {
            __builtin_memcpy(&x, first, sizeof x);
        } else {
            UNROLL for (int k = 0; k < Lanes<T>::count; ++k) x[k] = first[k * stride];
        }
        return x;
    }
#endif
};

template <class Real> struct Along {
    using T = Real;
    using V = typename Lanes<T>::V;
    static constexpr bool cooperative = true;
    i64 problem, problems;
    Scratch<V> scratch;

    DEVICE i64 steps(i64 length) const { return (length + size() - 1) / size(); }
    DEVICE V sum(V x) const { return reduce(x, [](T a, T b) { return a + b; }); }
    DEVICE V min(V x) const { return reduce(x, [](T a, T b) { return least(a, b); }); }
    DEVICE V max(V x) const { return reduce(x, [](T a, T b) { return greatest(a, b); }); }

    // The next run of the problem's row, one element a lane; NaN past its end.
    DEVICE V read(const T* data, i64 between, i64 within, i64 step, i64 length) const {
#ifdef __CUDACC__
        const i64 i = step * blockDim.x + threadIdx.x;
        return i < length ? data[problem * between + i * within] : Limits<T>::nan();
#else
        const i64 i = step * size();
        return Across<T>::gather(data + problem * between + i * within, within, length - i);
#endif
    }

    template <class Out> DEVICE void write(Out* data, i64 between, V x) const {
#ifdef __CUDACC__
        if (threadIdx.x == 0) data[problem * between] = Out(x);
#else
        data[problem * between] = Out(x[0]);
#endif
    }

    DEVICE V read_own(const T* data, i64 between) const { return splat<V>(data[problem * between]); }

    // Scalar work: function(i) once for each i under `count`, in no set order.
    template <class Function> DEVICE void share_out(i64 count, Function function) const {
#ifdef __CUDACC__
        ROLLED for (i64 i = threadIdx.x; i < count; i += blockDim.x) function(i);
#else
        for (i64 i = 0; i < count; ++i) function(i);
#endif
    }

    // For `share_out`: add to an output of this problem that other lanes add to as well.
    DEVICE void add(T* total, T x) const {
#ifdef __CUDACC__
        atomicAdd(total, x);
#else
        *total += x;
#endif
    }

    // As `read`, for each of `count` contiguous rows that all problems share.
    template <class Out>
    DEVICE void read_rows(Out& out, const T* rows, int count, i64 step, i64 length) const {
#ifndef __CUDACC__
        if ((step + 1) * size() <= length) {
            UNROLL for (int k = 0; k < count; ++k)
                out[k] = Across<T>::gather(rows + k * length + step * size(), 1, size());
            return;
        }
#endif
        UNROLL for (int k = 0; k < count; ++k) out[k] = read(rows + k * length, 0, 1, step, length);
    }

  private:
#ifdef __CUDACC__
    DEVICE i64 size() const { return blockDim.x; }

    // Blocks are whole warps. Each thread combines in the same order and gets the same bits.
    // Inlined at each of a kernel's many sums, it would add half to the time to compile.
    template <class Combine> static __device__ __noinline__ V reduce(V x, Combine combine) {
        ROLLED for (int gap = 16; gap > 0; gap /= 2)
            x = combine(x, __shfl_xor_sync(0xffffffffu, x, gap));
        if (blockDim.x == 32) return x;
        __shared__ T per_warp[32];
        if (threadIdx.x % 32 == 0) per_warp[threadIdx.x / 32] = x;
        __syncthreads();
        x = per_warp[0];
        ROLLED for (unsigned warp = 1; warp < blockDim.x / 32; ++warp)
            x = combine(x, per_warp[warp]);
        __syncthreads();
        return x;
    }
#else
    DEVICE i64 size() const { return Lanes<T>::count; }

    template <class Combine> DEVICE V reduce(V x, Combine combine) const {
        T total = x[0];
        UNROLL for (int k = 1; k < Lanes<T>::count; ++k) total = combine(total, x[k]);
        return splat<V>(total);
    }
#endif
};

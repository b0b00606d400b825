/* The interface between bhm-mpi and a compiled sampler, for C and C++.
 *
 * One process runs many streams in turn, each with a sampler of its own. So keep all that changes
 * in the object that bhm_create returns, and none of it in global variables. Take all random
 * numbers from the host. Then a run that is resumed gives exactly the samples of an unbroken one.
 */
#ifndef BHM_SAMPLER_H
#define BHM_SAMPLER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BHM_INTERFACE_VERSION 1

/* What bhm-mpi offers to a sampler. It copies every array at once. */
typedef struct bhm_host {
    void *generator;                    /* the stream's */
    double (*uniform)(void *generator); /* from [0, 1) */
    uint64_t (*bits)(void *generator);  /* 64 random bits */

    /* For bhm_create: a value of sampler.params, or `fallback`. Ask for all that may be given. */
    double (*number)(const char *name, double fallback);
    const char *(*text)(const char *name, const char *fallback);

    /* For bhm_sample. Every call of it gives the same names.
     *
     * `curve` adds any number of entries, even none. Each has `dimensions` coordinates in `x`, one
     * after the other. Null `values` are all 1. With `imaginary`, the curve becomes NAME.re and
     * NAME.im. A sampler with a single curve and one entry a step may name it "".
     */
    void (*curve)(const char *name, int64_t count, int dimensions, const double *x,
                  const double *values, const double *imaginary);
    void (*norm)(const char *name, double sum); /* to divide that curve by, instead of the steps */
    void (*average)(const char *name, const double *values); /* one for each step */
    /* In place of `norm`, one number for each step. A guide needs that, and also that every call of
     * `curve` has one entry for each step. It exists from bhm-mpi 0.3 on. */
    void (*step_norms)(const char *name, const double *values);
} bhm_host;

/* A guide's bias u, on even points from `lower` to `upper`. The last axis runs fastest. */
typedef struct bhm_bias {
    int dimensions; /* 1 or 2 */
    int64_t points[2];
    double lower[2], upper[2];
    const double *table;
} bhm_bias;

/* u at the point x, interpolated linearly and constant beyond the ends; 0 for a null `bias`. */
static inline double bhm_bias_at(const bhm_bias *bias, const double *x) {
    if (!bias) return 0;
    const double *u = bias->table;
    double share[2] = {0, 0};
    int64_t row = bias->dimensions == 2 ? bias->points[1] : 1;
    for (int a = 0; a < bias->dimensions; a++) {
        double last = (double)(bias->points[a] - 1);
        double place = (x[a] - bias->lower[a]) / (bias->upper[a] - bias->lower[a]) * last;
        place = place > 0 ? (place < last ? place : last) : 0;
        int64_t below = place < last ? (int64_t)place : bias->points[a] - 2;
        share[a] = place - (double)below;
        u += below * (a ? 1 : row);
    }
    double first = u[0], second = u[row];
    if (bias->dimensions == 2) {
        first += share[1] * (u[1] - first);
        second += share[1] * (u[row + 1] - second);
    }
    return first + share[0] * (second - first);
}

/* What the library must define. After a failure, bhm_error says why. */

int bhm_interface_version(void); /* return BHM_INTERFACE_VERSION */

void *bhm_create(const bhm_host *host); /* a new sampler, or null on failure */

int bhm_sample(void *sampler, const bhm_host *host, int64_t steps); /* 0, unless it fails */

/* Return the size of the state in bytes, or -1 on failure. Write it if `size` is enough. */
int64_t bhm_save(void *sampler, void *state, int64_t size);

int bhm_restore(void *sampler, const void *state, int64_t size); /* 0, unless it fails */

const char *bhm_error(void);

void bhm_destroy(void *sampler);

/* Optional, for [guide]: from now on, multiply the weight of a state by exp(-bhm_bias_at(bias, x)).
 * `bias` stays valid until the next call, and one follows every bhm_restore. 0, unless it fails. */
int bhm_set_bias(void *sampler, const bhm_bias *bias);

#ifdef __cplusplus
}
#endif
#endif

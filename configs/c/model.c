/* A sampler to edit: a Metropolis chain for a particle in the double well V(x) = (x² − 1)². */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "bhm_sampler.h"

typedef struct {
    double beta, step; /* from the config */
    double x;          /* the state */
    const bhm_bias *bias;
} Chain;

static const char *error = "";

static double potential(double x) { return (x * x - 1) * (x * x - 1); }

static double uniform(const bhm_host *host) { return host->uniform(host->generator); }

int bhm_interface_version(void) { return BHM_INTERFACE_VERSION; }

const char *bhm_error(void) { return error; }

void *bhm_create(const bhm_host *host) {
    Chain start = {host->number("beta", 2.0), host->number("step", 1.5), 2 * uniform(host) - 1, 0};
    Chain *chain = start.step > 0 ? malloc(sizeof start) : NULL;
    if (chain) *chain = start;
    else error = start.step > 0 ? "out of memory" : "step must be positive";
    return chain;
}

int bhm_sample(void *sampler, const bhm_host *host, int64_t steps) {
    Chain *chain = sampler;
    double *positions = malloc(2 * steps * sizeof(double));
    if (!positions) {
        error = "out of memory";
        return 1;
    }
    double *energies = positions + steps;
    for (int64_t i = 0; i < steps; i++) {
        double trial = chain->x + chain->step * (2 * uniform(host) - 1);
        double rise = potential(trial) - potential(chain->x);
        double push = bhm_bias_at(chain->bias, &trial) - bhm_bias_at(chain->bias, &chain->x);
        if (uniform(host) < exp(-chain->beta * rise - push)) chain->x = trial;
        positions[i] = chain->x;
        energies[i] = potential(chain->x);
    }
    host->curve("density", steps, 1, positions, NULL, NULL);
    host->average("energy", energies);
    free(positions);
    return 0;
}

int bhm_set_bias(void *sampler, const bhm_bias *bias) { /* only for [guide] */
    ((Chain *)sampler)->bias = bias;
    return 0;
}

int64_t bhm_save(void *sampler, void *state, int64_t size) {
    Chain *chain = sampler;
    if (size >= (int64_t)sizeof chain->x) memcpy(state, &chain->x, sizeof chain->x);
    return sizeof chain->x;
}

int bhm_restore(void *sampler, const void *state, int64_t size) {
    Chain *chain = sampler;
    if (size != sizeof chain->x) {
        error = "the saved state has another size";
        return 1;
    }
    memcpy(&chain->x, state, size);
    return 0;
}

void bhm_destroy(void *sampler) { free(sampler); }

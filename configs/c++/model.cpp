// A sampler to edit: a Metropolis chain for a particle in the double well V(x) = (x² − 1)².
#include <cmath>
#include <cstring>
#include <stdexcept>
#include <string>
#include <vector>

#include "bhm_sampler.h"

namespace {

double potential(double x) { return (x * x - 1) * (x * x - 1); }

double uniform(const bhm_host &host) { return host.uniform(host.generator); }

struct Chain {
    double beta, step;
    const bhm_bias *bias = nullptr;  // only under [guide]
    struct State {  // all that changes; it is saved byte for byte, so it holds no pointer
        double x;
    } state;

    explicit Chain(const bhm_host &host)
        : beta(host.number("beta", 2.0)), step(host.number("step", 1.5)),
          state{2 * uniform(host) - 1} {
        if (step <= 0) throw std::invalid_argument("step must be positive");
    }

    void sample(const bhm_host &host, int64_t steps) {
        std::vector<double> positions(steps), energies(steps);
        for (int64_t i = 0; i < steps; i++) {
            double trial = state.x + step * (2 * uniform(host) - 1);
            double rise = potential(trial) - potential(state.x);
            double push = bhm_bias_at(bias, &trial) - bhm_bias_at(bias, &state.x);
            if (uniform(host) < std::exp(-beta * rise - push)) state.x = trial;
            positions[i] = state.x;
            energies[i] = potential(state.x);
        }
        host.curve("density", steps, 1, positions.data(), nullptr, nullptr);
        host.average("energy", energies.data());
    }
};

// The rest joins the class to bhm-mpi. No exception may leave the library.
std::string error;

template <class Work> int guarded(Work work) {
    try {
        work();
        return 0;
    } catch (const std::exception &caught) {
        error = caught.what();
        return 1;
    }
}

}  // namespace

int bhm_interface_version() { return BHM_INTERFACE_VERSION; }

const char *bhm_error() { return error.c_str(); }

void *bhm_create(const bhm_host *host) {
    Chain *chain = nullptr;
    guarded([&] { chain = new Chain(*host); });
    return chain;
}

int bhm_sample(void *sampler, const bhm_host *host, int64_t steps) {
    return guarded([&] { static_cast<Chain *>(sampler)->sample(*host, steps); });
}

int bhm_set_bias(void *sampler, const bhm_bias *bias) {
    return guarded([&] { static_cast<Chain *>(sampler)->bias = bias; });
}

int64_t bhm_save(void *sampler, void *state, int64_t size) {
    const int64_t needed = sizeof(Chain::State);
    if (size >= needed) std::memcpy(state, &static_cast<Chain *>(sampler)->state, needed);
    return needed;
}

int bhm_restore(void *sampler, const void *state, int64_t size) {
    return guarded([&] {
        if (size != sizeof(Chain::State)) throw std::length_error("the state has another size");
        std::memcpy(&static_cast<Chain *>(sampler)->state, state, size);
    });
}

void bhm_destroy(void *sampler) { delete static_cast<Chain *>(sampler); }

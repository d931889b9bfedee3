// The power that the losses met so far would dissipate, as Hermitian forms in the sweep's current
// variables: G = Σ weight · rowᴴ·row. Solving the transposed circuit turns dissipation into the
// noise that those losses emit. Three forms are kept: over sidebands of positive frequency, over
// those of negative frequency, and over all, weighted by their thermal occupation. A row gives a
// lossy branch's flux at one sideband, and its weight is |Im K|, with K its current per flux.
//
// See "Noise" in docs/theory.md.
#pragma once

#include "kernels/linalg/blocks.hpp"

namespace twpa::PYTWPA_ISA {

class Gram {
   public:
    static constexpr int forms = 3;

   private:
    struct Form {
        Buffer store;
        Block matrix{};           // only its upper triangle is kept up to date
        std::vector<Vec> factor;  // per mode; with Im K it makes a weight that is not negative
        int first = 0, last = 0;  // the modes whose factor is not zero in every lane
        bool used() const { return last > first; }
    };
    std::array<Form, forms> forms_;
    Buffer adjoint_, product_;
    int size_ = 0;
    bool empty_ = true;

    // Rounding leaves the diagonal slightly complex, and substitutions would amplify that.
    static void mirror(Block g) {
        for (int i = 0; i < g.rows; ++i) {
            g[i][i].im = splat(0.0);
            for (int j = 0; j < i; ++j) g[i][j] = conj(g[j][i]);
        }
    }

    Block adjoint_of(Block x) {
        const Block adjoint = adjoint_.shaped(x.cols, x.rows);
        for (int i = 0; i < x.rows; ++i)
            for (int j = 0; j < x.cols; ++j) adjoint[j][i] = conj(x[i][j]);
        return adjoint;
    }

    void ensure_matrices() {
        for (Form& form : forms_)
            if (empty_ && form.used()) form.matrix = clear(form.store.shaped(size_, size_));
        empty_ = false;
    }

    static void add_upper(Block a, Block b, Block c) {
        for (int i = 0; i < c.rows; i += detail::tile_rows) {
            const int height = std::min(detail::tile_rows, c.rows - i);
            multiply<Into::add>(a.part(i, 0, height, a.cols), b.from_column(i),
                                c.part(i, i, height, c.cols - i));
        }
    }

    // g += Σ weight[m]·(row m)ᴴ·(row m), over so few rows that a column of them stays in registers.
    // A product in tiles would spend its time loading and storing the tiles.
    template <int Count>
    static void add_few(const Vec* weight, Block rows, Block g) {
        for (int i = 0, size = g.rows; i < size; ++i) {
            Complex left[Count];
            PYTWPA_UNROLL for (int m = 0; m < Count; ++m) left[m] = weight[m] * conj(rows[m][i]);
            Complex* const sums = g[i];
            for (int j = i; j < size; ++j) {
                Complex sum = sums[j];
                PYTWPA_UNROLL for (int m = 0; m < Count; ++m) sum =
                    mul_add(left[m], rows[m][j], sum);
                sums[j] = sum;
            }
        }
    }

   public:
    int size() const { return size_; }

    void reset(const std::vector<Vec>& omega, const std::vector<Vec>& occupation) {
        size_ = 0;
        empty_ = true;
        for (std::size_t f = 0; f < forms_.size(); ++f) {
            Form& form = forms_[f];
            form.factor.clear();
            form.first = form.last = 0;
            for (int m = 0; m < static_cast<int>(omega.size()); ++m) {
                const Vec sign = omega[m] / abs(omega[m]), zero = splat(0.0);
                const Vec factor = f == 0   ? max(sign, zero)
                                   : f == 1 ? -max(-sign, zero)
                                            : sign * occupation[m];
                form.factor.push_back(factor);
                if (!any_above(abs(factor), zero)) continue;
                if (!form.used()) form.first = m;
                form.last = m + 1;
            }
        }
    }

    // Adds Σ_m Im(k[m])·|row m|², where row m gives a branch's flux at sideband m.
    void add(Block rows, const Complex* k, double sign = 1) {
        ensure_matrices();
        for (Form& form : forms_) {
            if (!form.used()) continue;
            const int count = form.last - form.first;
            static constexpr std::array few{&add_few<1>, &add_few<2>, &add_few<3>, &add_few<4>};
            if (count <= static_cast<int>(few.size())) {
                Vec weight[few.size()];
                for (int m = form.first; m < form.last; ++m)
                    weight[m - form.first] = splat(sign) * form.factor[m] * k[m].im;
                few[static_cast<std::size_t>(count - 1)](weight, rows.from_row(form.first),
                                                         form.matrix);
                continue;
            }
            const Block weighted = adjoint_.shaped(size_, count);
            for (int m = form.first; m < form.last; ++m) {
                const Vec weight = splat(sign) * form.factor[m] * k[m].im;
                for (int j = 0; j < size_; ++j)
                    weighted[j][m - form.first] = weight * conj(rows[m][j]);
            }
            add_upper(weighted, rows.part(form.first, 0, count, size_), form.matrix);
        }
    }

    // Adds another form, over variables that are [the first few of ours; rows · ours].
    void add_form(int index, Block other, Block rows) {
        ensure_matrices();
        mirror(other);
        const int own = other.rows - rows.rows;
        const Block sum = forms_[index].matrix, product = product_.shaped(other.rows, size_);
        multiply<Into::set>(other.from_column(own), rows.left(size_), product);
        PYTWPA_ISA::add(other.left(own), product);
        PYTWPA_ISA::add(product.top(own), sum);
        add_upper(adjoint_of(rows.left(size_)), product.from_row(own), sum);
    }

    bool holds(int index) const { return !empty_ && forms_[index].used(); }
    Block upper(int index) const { return forms_[index].matrix; }

    // Makes room for `inserted` new variables before variable `at`, and `appended` at the end.
    void widen(int at, int inserted, int appended) {
        const int old = size_;
        size_ += inserted + appended;
        for (Form& form : forms_) {
            if (empty_ || !form.used()) continue;
            const Block before = copy(form.matrix, product_.shaped(old, old));
            form.matrix = clear(form.store.shaped(size_, size_));
            for (int i = 0; i < old; ++i)
                for (int j = i; j < old; ++j)
                    form.matrix[i < at ? i : i + inserted][j < at ? j : j + inserted] =
                        before[i][j];
        }
    }

    // Replaces the first x.rows variables by x · (the new ones). The new variables are `fresh`
    // new ones, then the old ones that remain. G becomes EᴴGE, with E = [x; 0 1].
    void substitute(Block x, int fresh) {
        const int old = size_, gone = x.rows, kept = old - gone;
        size_ = fresh + kept;
        if (empty_) return;
        x = x.left(size_);
        const Block adjoint = adjoint_of(x);
        for (Form& form : forms_) {
            if (!form.used()) continue;
            mirror(form.matrix);
            const Block product = product_.shaped(old, size_);
            clear(product.left(fresh));
            copy(form.matrix.from_column(gone), product.from_column(fresh));
            multiply<Into::add>(form.matrix.left(gone), x, product);
            form.matrix = form.store.shaped(size_, size_);
            clear(form.matrix.top(fresh));
            copy(product.from_row(gone), form.matrix.from_row(fresh));
            add_upper(adjoint, product.top(gone), form.matrix);
        }
    }

    // Replaces one variable by `scale` times itself, less Σ ratio[j] times each other variable j.
    void substitute_one(int m, Vec scale, const Complex* ratio) {
        for (Form& form : forms_) {
            if (empty_ || !form.used()) continue;
            const Block g = form.matrix;
            const Vec own = g[m][m].re;
            Complex* const half = product_.shaped(1, size_).data;
            for (int j = 0; j < size_; ++j)
                half[j] = (j < m ? g[j][m] : conj(g[m][j])) - (splat(0.5) * own) * conj(ratio[j]);
            for (int i = 0; i < size_; ++i) {
                const Complex left = half[i], right = conj(ratio[i]);
                for (int j = i; i != m && j < size_; ++j)
                    g[i][j] = mul_sub(right, conj(half[j]), mul_sub(left, ratio[j], g[i][j]));
                const Complex joint = scale * (left - (splat(0.5) * own) * right);
                (i < m ? g[i][m] : g[m][i]) = i < m ? joint : conj(joint);
            }
            g[m][m] = {scale * scale * own, splat(0.0)};
        }
    }

    Complex entry(int form_index, int i, int j) const {
        const Form& form = forms_[form_index];
        if (empty_ || !form.used()) return splat(0, 0);
        return i <= j ? form.matrix[i][j] : conj(form.matrix[j][i]);
    }
};

}  // namespace twpa::PYTWPA_ISA

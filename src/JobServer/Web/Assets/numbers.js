// Folds over arrays of any length. Math.max(...values) would overflow the stack on a large pipeline.

/** @param {number[]} values The result is never below 0. */
export const maxOf = (values) => values.reduce((max, value) => Math.max(max, value), 0);

/** @param {number[]} values */
export const minOf = (values) => values.reduce((min, value) => Math.min(min, value), Infinity);

/** @param {number[]} values */
export const sumOf = (values) => values.reduce((sum, value) => sum + value, 0);

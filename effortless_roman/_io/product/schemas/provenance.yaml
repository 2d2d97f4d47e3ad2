%YAML 1.1
---
$schema: http://json-schema.org/draft-04/schema
title: The provenance of an effortless_roman product
description: Format 1 is not required to have findings, or the stages of each input.
type: object
required: [format_version, software, settings, target, grid, unit, inputs, psfs, layers, convergence,
  findings]
definitions:
  checksum: &checksum {type: string, pattern: "^[0-9a-f]{64}$"}
  text_or_null: &text_or_null {type: [string, "null"]}
  required_of_a_difference:
    enum: [format_version, kind, software, options, unit, inputs, psfs, references, findings]
properties:
  kind:
    description: From format 3. An image from reconstruct or mosaic has none.
    enum: [difference]
  options:
    description: In a difference, the options of subtract.
    type: object
  references:
    description: In a difference, its references. Each has its whole provenance as packed JSON.
    type: array
    minItems: 1
    items:
      type: object
      required: [name, path, sha256, provenance]
  format_version: {type: integer, enum: [1, 2, 3]}
  software:
    description: The version of each package that bears on the pixels.
    type: object
    required: [effortless_roman, python, numpy, scipy, numba, astropy, gwcs]
    additionalProperties: {type: string}
  settings:
    description: Every field of Settings, with its defaults filled in.
    type: object
    required: [engine, fwhm, combine, weight_type, regularization, wings, reject_radius]
    properties:
      engine: {enum: [fourier, direct]}
      combine: {type: string}
      fwhm: {type: [number, "null"]}
      wings: {type: boolean}
    additionalProperties: {type: [string, number, boolean, "null"]}
  target:
    description: The output PSF. The samples of an image are in the product's target_psf.
    type: object
    required: [kind, fwhm]
    properties:
      kind: {enum: [gaussian, image]}
      fwhm: {description: Arcseconds., type: number, minimum: 0}
      pixel_scale: {description: Arcseconds per sample of an image., type: number}
      sha256: *checksum
  grid:
    type: object
    required: [shape, pixel_scale, skycell]
    properties:
      shape: {type: array, minItems: 2, maxItems: 2, items: {type: integer, minimum: 1}}
      pixel_scale: {type: number}
      skycell: *text_or_null
  unit: *text_or_null
  association:
    type: object
    additionalProperties: *text_or_null
  inputs:
    description: In the order of the context's bits.
    type: array
    minItems: 1
    items:
      type: object
      required: [name, path, sha256, detector, band, weight, psf, options, conventions, stages]
      properties:
        name: {type: string}
        path:
          description: Null for data in memory, whose checksum is that of the arrays.
          type: [string, "null"]
        sha256: *checksum
        detector: *text_or_null
        band: *text_or_null
        weight: {description: 0 if it gave no pixel., type: number, minimum: 0}
        psf: {description: An index into psfs., type: integer, minimum: 0}
        options: {type: object}
        conventions: {type: object}
        ancillary:
          description: The other files from which its masks or errors came.
          type: array
          items:
            type: object
            required: [path, sha256]
            properties:
              path: {type: string}
              sha256: *checksum
        stages:
          description: What each stage decided for this exposure, in the order of their running.
          type: array
          items:
            type: object
            required: [name, record]
            properties:
              name: {type: string}
              record: {type: object}
  psfs:
    type: array
    minItems: 1
    items:
      type: object
      required: [source, sha256, format, conventions]
      properties:
        source:
          description: A path, "galsim", or null for a PSF in memory.
          type: [string, "null"]
        sha256: *checksum
        format: {type: string}
        options: {type: object}
        conventions:
          type: object
          required: [oversample, center, pixel_response, added_diffusion, added_ipc, sum]
          properties:
            oversample: {type: number, minimum: 1.99}
            pixel_response: {enum: [absent, exact, box]}
  layers:
    description: How each extra layer was made; null for one that the caller supplied.
    type: object
    additionalProperties: {type: [object, "null"]}
  fingerprint:
    description: In a block of a mosaic, a checksum of its inputs, PSFs, options and grid.
    type: [string, "null"]
  fill_value:
    description: From format 3, what the image holds where there are no data; null for NaN.
    type: [number, "null"]
  centered_grid:
    description: From format 3, the arguments of OutputGrid.centered that give the grid, if any do.
    type: [object, "null"]
  psf_derivative:
    description: From format 3, what the array of that name holds for; null if there is none.
    type: [object, "null"]
    properties:
      slope: {description: The spectral slope for which the PSF is the target., type: [number, "null"]}
      origin: {enum: [model, diffraction]}
  convergence:
    description: The iterations of a joint solution; empty for a mean.
    type: object
  findings:
    description: What the stages found out about the image, such as the check of its PSF.
    type: object
...

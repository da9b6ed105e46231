# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "valkyrie-filestore"
  spec.version = "1.2.0"
  spec.summary = "A Valkyrie storage adapter that keeps files in versioned BagIt bags"
  spec.description = "Stores Hyrax's files through a bagit-filestore server, and answers for the " \
                     "fedora:// ids of the files that were migrated into it."
  spec.authors = ["The bagit-filestore contributors"]
  spec.license = "Apache-2.0"
  spec.required_ruby_version = ">= 3.0"
  spec.files = Dir.glob("lib/**/*.rb", base: __dir__) + ["README.md"]

  spec.add_dependency "valkyrie", "~> 3.1"
end

# frozen_string_literal: true

# Needs a running `filestore serve`, and its variables in the environment. See README.md.
require "tempfile"
require "webmock"
require "valkyrie/filestore"
require "valkyrie/specs/shared_specs"

WebMock.allow_net_connect!

RSpec.describe Valkyrie::Storage::Filestore do
  { "over HTTP" => { root: nil }, "with the store mounted" => {} }.each do |setting, overrides|
    context setting do
      let(:storage_adapter) { described_class.new(client: Valkyrie::Filestore::Client.from_env(**overrides)) }
      let(:source) { Tempfile.new(["example", ".txt"]).tap { |io| io.write("An example of some length") } }

      it_behaves_like "a Valkyrie::StorageAdapter" do
        let(:file) { source.tap(&:rewind) }
      end

      it_behaves_like "a Valkyrie::StorageAdapter::File" do
        let(:resource) { Struct.new(:id).new(SecureRandom.uuid) }
        let(:file) { storage_adapter.upload(file: source, original_filename: "example.txt", resource: resource) }
      end
    end
  end
end

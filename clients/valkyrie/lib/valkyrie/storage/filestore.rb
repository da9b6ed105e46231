# frozen_string_literal: true

require_relative "../filestore/client"

module Valkyrie
  module Storage
    # A Valkyrie storage adapter for a bagit-filestore. Each resource is one object in the store.
    class Filestore
      # One version of a stored file.
      class File < Valkyrie::StorageAdapter::File
        attribute :original_filename, Valkyrie::Types::Any
        attribute :created, Valkyrie::Types::Any
        alias length size
      end

      # With `fedora_ids`, it also answers for the fedora:// ids of migrated files.
      def initialize(client: Valkyrie::Filestore::Client.from_env, fedora_ids: true)
        @client = client
        @protocols = [protocol, *(Valkyrie::Filestore::Id::FEDORA_PROTOCOL if fedora_ids)]
      end

      def protocol
        Valkyrie::Filestore::Id::PROTOCOL
      end

      def handles?(id:)
        id.to_s.start_with?(*@protocols)
      end

      def supports?(feature)
        feature == :versions
      end

      # Stores a file beside the resource's others, unless the resource has it already.
      def upload(file:, original_filename:, resource:, **_extra_arguments)
        file_from { @client.upload(resource&.id, file, filename: original_filename) }
      end

      # Adds a version, even of the same bytes, which is how Hyrax restores one.
      def upload_version(id:, file:)
        filename = file.original_filename if file.respond_to?(:original_filename)
        file_from { @client.upload_version(id, file, filename: filename) }
      end

      # The version that an id names, or else the current one.
      def find_by(id:)
        file_from { @client.find(id) }
      end

      # Every version of a file, newest first.
      def find_versions(id:)
        @client.versions(id).map { |version| file_from { version } }
      end

      # Stops a file and all its versions from being served. `filestore revert` undoes it.
      def delete(id:)
        @client.delete(id)
      end

      private

      def file_from
        version = yield
        File.new(
          id: Valkyrie::ID.new(version.id), version_id: Valkyrie::ID.new(version.version_id),
          io: version.io, original_filename: version.filename, created: version.created
        )
      rescue Valkyrie::Filestore::NotFound => e
        raise Valkyrie::StorageAdapter::FileNotFound, e.message
      end
    end
  end
end

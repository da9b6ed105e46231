# frozen_string_literal: true

require "time"
require_relative "connection"
require_relative "content"
require_relative "errors"
require_relative "id"
require_relative "upload"

module Valkyrie
  module Filestore
    # One version of one file. `io` is its Content.
    Version = Struct.new(:id, :version_id, :filename, :mime_type, :sha256, :created, :io, keyword_init: true)

    # Stores and finds files through a filestore's HTTP API. It needs only Ruby's own library.
    class Client
      DEFAULT_HOST = "http://127.0.0.1:8000/binaries"

      # The client that the REPOSITORY_FILESTORE variables describe. Keywords of `new` overrule them.
      def self.from_env(env = ENV, **overrides)
        setting = ->(name) { env["REPOSITORY_FILESTORE#{name}"].to_s.strip.then { |text| text unless text.empty? } }
        host = setting.call("_HOST") || DEFAULT_HOST
        origin = host[%r{\Ahttps?://[^/@\s]+(?=/|\z)}i]
        raise Error, "REPOSITORY_FILESTORE_HOST is not a plain URL. Write it like #{DEFAULT_HOST}." unless origin

        credentials = (setting.call("_WRITE_CREDENTIALS") || setting.call("_READ_CREDENTIALS")).to_s
        credential = credentials.split(",").map(&:strip).reject(&:empty?).first
        new(**{ url: origin, credential: credential, root: setting.call("") }.merge(overrides))
      end

      # `url` is where the API lies, and `root` where the store is mounted, if it is.
      def initialize(url:, credential: nil, root: nil)
        @connection = Connection.new(url, credential)
        @root = root && File.expand_path(root)
      end

      # Stores a file beside the object's others. If the object has it already, returns that one.
      def upload(object, source, filename:)
        raise Error, "The resource has no id. Save it before uploading its files." if object.to_s.empty?

        history = post("/objects/#{Id.escape(object)}?filename=#{Id.escape(filename)}", source)
        versions_in(history).last
      end

      # Adds a version, even of the same bytes. Without a filename, the file keeps its name.
      def upload_version(id, source, filename: nil)
        id = Id.new(id)
        own = own_id(id)
        history = post("#{own.object_path}?role=#{own.role}&filename=#{Id.escape(filename)}", source)
        versions_in(history, id).last
      end

      # The version that an id names, or else the current one. Raises NotFound or Damaged.
      def find(id)
        id = Id.new(id)
        history = history_of(id)
        index = history["versions"].index { |entry| entry["version"] == (id.number || history["selected"]) }
        raise NotFound, "There is no version #{id}." unless index

        version = versions_in(history, id)[index]
        version.version_id = id.to_s if id.version?
        version.io.refuse_if_damaged
        version
      end

      # Every version of a file, newest first. A file that is not there has none.
      def versions(id)
        id = Id.new(id)
        versions_in(history_of(id), id).reverse
      rescue NotFound
        []
      end

      # Stops a file and all its versions from being served. Its bytes stay in the bag.
      def delete(id)
        id = Id.new(id)
        raise Error, "One version cannot be deleted. Delete the whole file, #{id.file_id}." if id.version?

        own = own_id(id)
        @connection.call(Net::HTTP::Delete, "#{own.object_path}?role=#{own.role}")
      rescue NotFound
        nil
      end

      private

      def post(target, source)
        Upload.open(source) { |upload| @connection.call(Net::HTTP::Post, target, upload) }
      end

      def history_of(id)
        @connection.call(Net::HTTP::Get, id.history_target)
      end

      def own_id(id)
        id.fedora? ? Id.of(*history_of(id).values_at("id", "role")) : id
      end

      # Oldest first. A file keeps the id by which it was asked for, and a snapshot its label.
      def versions_in(history, asked = nil)
        own = Id.of(history["id"], history["role"])
        file_id = (asked || own).file_id
        root = @root if readable_in_place?(history)
        history["versions"].map do |entry|
          label = entry["label"] && Id.escape(entry["label"])
          Version.new(
            id: file_id, version_id: label ? "#{file_id}/fcr:versions/#{label}" : "#{own}/versions/#{entry["version"]}",
            filename: entry["filename"], mime_type: entry["mime_type"], sha256: entry["sha256"],
            created: Time.iso8601(entry["created"]), io: Content.new(entry, @connection, root)
          )
        end
      end

      # A path is handed out unchecked, so it must be in the same store, and not under suspicion.
      def readable_in_place?(history)
        return false if !@root || history["suspect"]

        JSON.parse(File.read(File.join(@root, "filestore.json")))["id"] == history["store"]
      rescue SystemCallError, JSON::ParserError
        false
      end
    end
  end
end
